"""What a compiled call is known by."""

import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import pytest

from jaxrisk import noise
from jaxrisk._core import bytes_per_item, compiled
from jaxrisk.extend import draw_lane
from tests.compilations import compiles_nothing


def test_floats_and_arrays_compile_nothing_and_other_values_are_static():
    @compiled
    def scaled(x, by, flag):
        return x * by * (2 if flag is True else 1)

    x = jnp.ones(())
    assert [scaled(x, 2.0, True), scaled(x, 2.0, 1)] == [4, 2]
    with compiles_nothing():
        result = scaled(x, 3.0, True)
    assert result == 6


def test_a_function_that_was_not_traced_is_never_stale():
    book = types.SimpleNamespace(size=1)
    apply, function = compiled(lambda f: f(jnp.ones(()))), jax.jit(lambda x: book.size * x)
    assert apply(function) == 1
    book.size = 3
    assert apply(function) == 3


def test_the_width_of_a_draw_counts_what_the_loss_makes():
    item = jax.ShapeDtypeStruct((3,), jnp.float32)
    wide = jax.jit(lambda x: jnp.sum(x[0] * jnp.ones(500)) + jnp.ones((900, 900)).sum())
    assert bytes_per_item(wide, item) == 2000
    assert bytes_per_item(jnp.sum, item) == 12


@pytest.mark.slow
def test_importing_starts_no_backend_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxrisk
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "flax", "pandas", "narwhals"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_sobol_points_are_stored_even_where_each_lane_has_a_block_of_its_own(key):
    """`vmap` turns a branch on a mapped value into both sides, fused. That was six times slower."""

    def branches(in_axes, blocks):
        draw = jax.vmap(lambda *place: draw_lane(points, key, *place, 8), in_axes)
        return str(jax.make_jaxpr(draw)(blocks, jnp.arange(2))).count("cond[")

    points = noise.Sobol(noise.Normal(3))
    assert branches((0, 0), jnp.arange(2)) == branches((None, 0), jnp.int32(0)) > 0
