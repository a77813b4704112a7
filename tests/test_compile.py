"""Plain calls are cached by what a function reads, not by which object it is."""

import dataclasses
import functools
import math
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxrisk._compile import bytes_per_item, compiled

STRIKE = 1.0


@pytest.fixture
def apply():
    traces = []

    @compiled
    def call(function):
        traces.append(None)
        return function(jnp.float32(2))

    call.traces = traces
    return call


def reads_a_global(x):
    return x * STRIKE


def test_a_changed_global_is_seen_without_compiling(apply, monkeypatch):
    outer = lambda x: reads_a_global(x) + 1  # noqa: E731
    assert apply(outer) == 3
    monkeypatch.setitem(globals(), "STRIKE", 5.0)
    assert apply(outer) == 11
    assert len(apply.traces) == 1
    monkeypatch.setitem(globals(), "STRIKE", 7)
    assert apply(outer) == 15


class Scaled(eqx.Module):
    scale: float

    def __call__(self, x):
        return self.scale * x


@pytest.mark.parametrize(
    "make",
    [
        lambda s: lambda x: s * x,
        lambda s: lambda x, s=s: s * x,
        lambda s: functools.partial(lambda x, by: by * x, by=s),
        lambda s: (lambda w: lambda x: x * w[0])(np.array([s])),
        lambda s: (lambda p: lambda x: x * p["s"])({"s": s, "name": "book"}),
        Scaled,
    ],
)
def test_new_values_do_not_compile(apply, make):
    assert [apply(make(s)) for s in (1.0, 3.0)] == [2, 6]
    assert len(apply.traces) == 1


def test_numbers_that_must_stay_concrete_still_work(apply):
    def make(variance, table):
        return lambda x: x * math.sqrt(variance) * float(np.sum(table))

    assert apply(make(4.0, np.ones(2))) == 8
    assert apply(make(9.0, np.ones(2))) == 12
    assert apply(make(9.0, np.array([1.0, 2.0]))) == 18
    traces = len(apply.traces)
    assert apply(make(4.0, np.ones(2))) == 8
    assert len(apply.traces) == traces


def test_changes_in_place_are_seen(apply):
    @dataclasses.dataclass
    class Book:
        size: float

        def __call__(self, x):
            return self.size * x

    book, terms, series = Book(1.0), {"size": 1}, pd.Series([1.0])
    functions = (book, book.__call__, lambda x: x * terms["size"], lambda x: x * series.iloc[0])
    assert [apply(f) for f in functions] == [2, 2, 2, 2]
    book.size, terms["size"], series.iloc[0] = 3.0, 3, 3.0
    assert [apply(f) for f in functions] == [6, 6, 6, 6]


def test_edits_to_a_frame_with_text_and_to_an_objects_list_are_seen(apply):
    frame = pd.DataFrame({"size": [1.0, np.nan], "sector": ["bank", "retail"], "other": 5.0})
    book = types.SimpleNamespace(sizes=[1.0])
    functions = (lambda x: x * frame["size"].values[0], lambda x: x * book.sizes[0])
    assert [apply(f) for f in 2 * functions] == [2, 2, 2, 2]
    assert len(apply.traces) == 2
    frame.loc[0, "size"] = book.sizes[0] = 3.0
    assert [apply(f) for f in functions] == [6, 6]
    frame.columns = ["other", "sector", "size"]
    assert apply(functions[0]) == 10


def test_functions_keep_their_side_effects_and_recursion(apply):
    count, tally = 0, {"traces": 0}

    def counts(x):
        nonlocal count
        count += 1
        return x

    def tallies(x):
        tally["traces"] += 1
        return x

    def power(x, n=3):
        return x * power(x, n - 1) if n else 1.0

    assert [apply(f) for f in (counts, counts, tallies, tallies, power)] == [2, 2, 2, 2, 8]
    assert count == tally["traces"] == 1


def test_the_width_of_a_draw_counts_what_the_loss_makes():
    item = jax.ShapeDtypeStruct((3,), jnp.float32)
    wide = jax.jit(lambda x: jnp.sum(x[0] * jnp.ones(500)) + jnp.ones((900, 900)).sum())
    assert bytes_per_item(wide, item) == 2000
    assert bytes_per_item(jnp.sum, item) == 12


def test_importing_starts_no_backend_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxrisk
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "flax", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True)
