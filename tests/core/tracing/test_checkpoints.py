"""A checkpoint is known by the traced program and its numbers."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import Model, StorageError, noise, var_es
from jaxrisk._core import fingerprint

pytestmark = pytest.mark.usefixtures("standard_promotion")


def in_a_dict(size):
    book = {"SPX": size}
    return lambda x: book["SPX"] * x


def in_a_jit(size):
    return jax.jit(lambda x: size * x)


def in_a_module(size):
    class Book(eqx.Module):
        __call__ = eval(f"lambda self, x: {size} * x")

    return Book()


def on_the_host(size):
    def loss(x):
        return jax.pure_callback(lambda x: size * np.asarray(x), x, x, vmap_method="expand_dims")

    return loss


def in_a_rule(size):
    loss = jax.custom_jvp(lambda x: x)
    loss.defjvps(lambda tangent, value, x: size * tangent)
    return loss


WAYS = {
    "index": lambda size: lambda x: (x * np.arange(9.0))[size],
    "length": lambda size: lambda x: jax.lax.fori_loop(0, size, lambda _, y: y + x, x),
    "operation": lambda size: (jnp.sin, jnp.cos)[size % 2],
    "power": lambda size: lambda x: x**size,
    "key": lambda size: lambda x: x + jax.random.normal(jax.random.key(size)),
    "table": lambda size: lambda x: x * jnp.sum(np.arange(5000) == size * np.arange(5000) - 2),
    "host": on_the_host,
    "rule": in_a_rule,
}


@pytest.mark.parametrize("make", [in_a_dict, in_a_jit, in_a_module])
def test_the_file_of_another_model_is_refused(make, key, tmp_path):
    def run(size):
        model = Model(make(size), noise.Normal())
        return var_es(model, 0.975, key=key, n=2**13, checkpoint=tmp_path / "run")

    assert run(2).es == run(2).es
    with pytest.raises(StorageError, match="another model"):
        run(3)


@pytest.mark.parametrize("make", WAYS.values(), ids=WAYS)
def test_any_difference_shows_and_a_loss_made_anew_does_not(make, key):
    first, again, other = (
        fingerprint(Model(make(x), noise.Normal())._traced(key)) for x in (2, 2, 3)
    )
    assert first == again != other


def test_what_was_not_traced_cannot_be_known():
    with pytest.raises(TypeError, match=r"`checkpoint` cannot tell.*lambda"):
        fingerprint([1.0, lambda x: x])


def test_another_process_with_other_devices_knows_the_same_program():
    code = """
import jax, jax.numpy as jnp, numpy as np
from jaxrisk import Model, noise
from jaxrisk._core import fingerprint

def loss(x):
    path = jax.lax.scan(lambda s, z: (jax.nn.relu(s + z), s), 0.0, x["z"])[1]
    inner = jax.random.gamma(x["key"], 2.0) + jnp.linalg.solve(np.eye(4), jnp.sort(path))
    return jax.checkpoint(jnp.interp)(inner, np.arange(4.0), path).sum()

model = Model(loss, {"z": noise.StudentT(4, df=5), "key": noise.Keys()})
print(fingerprint(model._traced(jax.random.key(0))))
"""
    scope = {"print": (found := []).append}
    exec(code, scope)
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.split() == found
