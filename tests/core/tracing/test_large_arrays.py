"""A large NumPy array that a loss reads is copied once a call, and a change in it is still seen."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import Model, noise, var_es
from jaxrisk._core import compiled, fingerprint, trace_afresh

pytestmark = pytest.mark.usefixtures("standard_promotion")
ENTRIES = 2**22


def reading(table):
    return lambda z: jnp.asarray(table)[(1000 * jnp.abs(z)).astype(int)] + z


def es_of(loss):
    return float(var_es(Model(loss, noise.Normal()), 0.9, key=jax.random.key(0), n=2**13).es)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def numpy_arguments(monkeypatch):
    """The sizes of the NumPy arrays that compiled programs are given. JAX copies each."""
    sizes, run = [], compiled._run

    def counting(self, skeleton, is_traced, numbers, *rest):
        sizes.extend(x.size for x in jax.tree.leaves(numbers) if isinstance(x, np.ndarray))
        return run(self, skeleton, is_traced, numbers, *rest)

    monkeypatch.setattr(compiled, "_run", counting)
    return sizes


def test_a_warm_call_makes_one_copy(numpy_arguments):
    table = np.zeros(ENTRIES, np.float32)
    es_of(reading(table))
    assert peak_bytes(lambda: es_of(reading(table))) < 1.2 * table.nbytes
    assert numpy_arguments and ENTRIES not in numpy_arguments


@pytest.mark.parametrize("wrap", [lambda loss: loss, jax.jit], ids=["plain", "jitted"])
def test_a_change_in_place_is_seen(wrap, numpy_arguments):
    table = np.zeros(ENTRIES, np.float32)
    loss = wrap(reading(table))
    before = es_of(loss)
    table += 5
    assert es_of(loss) == pytest.approx(before + 5, rel=1e-5)
    assert ENTRIES not in numpy_arguments


def test_a_trace_keeps_the_array_as_it_was():
    table = np.arange(ENTRIES, dtype=np.float32)[::-1]
    traced = trace_afresh("loss", reading(table), jnp.float32(0))
    table[:] = 0
    assert traced(jnp.float32(0)) == ENTRIES - 1


def test_a_fingerprint_reads_the_whole_array_and_copies_nothing():
    table = np.zeros(ENTRIES, np.float32)
    first = trace_afresh("loss", reading(table), jnp.float32(0))
    table[-1] = 1
    second = trace_afresh("loss", reading(table), jnp.float32(0))
    assert fingerprint(first) != fingerprint(second)
    assert peak_bytes(lambda: fingerprint(first)) < 0.2 * table.nbytes
