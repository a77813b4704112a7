"""A loss means what it means in Python at the moment of the call."""

import gc
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Jaxpr

from jaxrisk import Model, noise, var_es
from jaxrisk._core import trace_afresh
from jaxrisk._core._tracing import _caches
from tests.compilations import compiles_nothing
from tests.core.tracing import holders
from tests.truth import assert_within_errors

pytestmark = pytest.mark.usefixtures("standard_promotion")
Z = 1.959964


def estimate(loss, shape=()):
    return var_es(Model(loss, noise.Normal(shape)), 0.975, key=jax.random.key(0), n=2**13).check()


def assert_var(loss, truth, shape=()):
    found = estimate(loss, shape)
    assert_within_errors(found.var, truth, found.var_stderr)


def test_a_dict_keeps_its_order_and_large_integers_their_digits():
    w, q = {"SPX": 100.0, "BUND": 1.0}, np.array([3_000_000_000, 500_000_000])
    volatility = np.array([0.2, 0.01])
    assert_var(lambda x: jnp.sum(np.array(list(w.values())) * volatility * x), 39.2, 2)
    assert_var(lambda x: jnp.sum(q / 1e6 * x), 5961, 2)


def test_floats_are_pythons_own():
    a, b, vol = 1_000_000_100.0, 1_000_000_000.0, 0.2
    assert_var(lambda x: (a - b) * x, 196)
    assert_var(lambda x: (vol if isinstance(vol, float) else 1.0) * x, 0.392)


@pytest.mark.parametrize("holder", holders.IN_PYTHON.values(), ids=holders.IN_PYTHON)
def test_a_changed_parameter_is_seen_and_compiles_nothing(holder):
    (get, put), unit = holder(), float(estimate(lambda x: 1.0 * x).var)

    def loss(x):
        return get() * x

    put(2.0)
    assert float(estimate(loss).var) == pytest.approx(2 * unit, rel=1e-3)
    put(5.0)
    with compiles_nothing():
        second = estimate(loss)
    assert float(second.var) == pytest.approx(5 * unit, rel=1e-3)


@pytest.mark.parametrize("holder", holders.BEHIND_JAX.values(), ids=holders.BEHIND_JAX)
def test_a_helper_alone_is_run_again(holder):
    get, put = holder()
    for size in (2.0, 5.0):
        put(size)
        assert jax.jit(trace_afresh("loss", get).__call__)() == size


def test_helpers_that_jax_has_traced_before_are_run_again():
    """One loss holds them all, each as a digit of its own, since each program takes a compile."""
    readers = [holder()[0] for holder in holders.BEHIND_JAX.values()]

    def sizes():
        return jnp.stack([get() for get in readers])

    for size in (2.0, 5.0, 3.0):
        holders.SIZE = size
        sizes()
        found = jax.jit(lambda traced: traced())(trace_afresh("loss", sizes))
        assert dict(zip(holders.BEHIND_JAX, found.tolist(), strict=True)) == dict.fromkeys(
            holders.BEHIND_JAX, size
        )

    def loss(x):
        return (holders.JITTED() + holders.BEHIND_JAX["scan"]()[0]()) * x

    assert_var(loss, 6 * Z)
    holders.SIZE = 7.0
    with compiles_nothing():
        assert_var(loss, 14 * Z)


ROWS = np.array([[0.3, -1.2], [1.1, 0.4], [-0.7, 0.9], [1.9, -0.2]], np.float32)
BINARY = (
    operator.add,
    operator.sub,
    operator.mul,
    jnp.maximum,
    lambda a, b: jnp.where(a > b, a, -b),
)


def generated(rng, setters, depth):
    """A random function of a row, whose parameters are held in random ways."""
    if depth == 0:
        ways = [x for name, x in holders.IN_PYTHON.items() if "global" not in name]
        get, put = ways[rng.integers(len(ways))]()
        setters.append(put)
        column, in_python = rng.integers(2), (float, math.sqrt, round)[rng.integers(3)]
        return lambda x: in_python(float(get())) * x[column]
    left, right = (generated(rng, setters, depth - 1) for _ in range(2))
    join = BINARY[rng.integers(len(BINARY))]

    def both(x):
        return join(left(x), right(x))

    def step(total, x):
        return 0.5 * total + both(x), None

    return (
        both,
        jax.jit(both),
        lambda x: jax.lax.cond(x[0] > 0.5, both, left, x),
        lambda x: jax.lax.scan(step, jnp.float32(0), jnp.stack([x, -x]))[0],
        lambda x: jax.vmap(both)(jnp.stack([x, x / 2])).sum(),
    )[rng.integers(5)]


@pytest.mark.parametrize("seed", range(6))
def test_generated_losses_agree_with_their_plain_calls_as_parameters_change(seed, key):
    rng, setters = np.random.default_rng(seed), []
    loss = generated(rng, setters, 3)
    model, changing = Model(loss, noise.Resample(ROWS)), setters
    for _ in range(4):
        for put in changing:
            put(float(rng.integers(1, 9)))
        with jax.disable_jit():
            losses = sorted(float(loss(jnp.asarray(row))) for row in ROWS)
        # Each row has a chance of a quarter, so each level falls on one.
        found = [var_es(model, (i + 0.5) / 4, key=key, n=2**11).var for i in range(4)]
        np.testing.assert_allclose(found, losses, rtol=1e-4, atol=1e-4)
        changing = [setters[i] for i in rng.integers(len(setters), size=2)]


def test_tracing_again_and_again_keeps_no_more_and_more_traces(monkeypatch):
    monkeypatch.setattr(_caches, "RENEWALS_BETWEEN_EVICTIONS", 8)

    def loss(x):
        return jnp.where(x > 0, jnp.linalg.norm(x * holders.JITTED()), jax.nn.softplus(x))

    def alive_after(calls):
        for _ in range(calls):
            trace_afresh("loss", loss, np.float32(1))
        gc.collect()
        return sum(type(x) is Jaxpr for x in gc.get_objects())

    # With no eviction, each call would leave about ten.
    first = alive_after(16)
    assert alive_after(32) - first < 16
