"""Every function that we are given is traced at each call, and its new numbers compile nothing."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import jaxrisk
from jaxrisk import Model, NestedModel, learn, methods, nested, noise, plot, sa, systemic, tail
from jaxrisk.extend import Sampling
from tests.compilations import compiles_nothing
from tests.truth import mesh_of

pytestmark = pytest.mark.usefixtures("standard_promotion")
KEY, N = jax.random.key(0), 2**10


class Knobs(dict):
    """Each is 1 until it is turned. The functions below read them, and are made only once."""

    def __missing__(self, name):
        return self.setdefault(name, 1.0)


K = Knobs()


class Shocks:
    def sample(self, key, sample_shape=()):
        return K["noise"] * jax.random.normal(key, sample_shape)


class Network(eqx.Module):
    weight: jax.Array

    def __call__(self, z):
        return jnp.tanh(K["network"] * self.weight @ z)


class Capped(systemic.QuadraticLoss):
    def __call__(self, x):
        return jnp.sum(jnp.expm1(K["subclass"] * x))


def step(name):
    return lambda k: K[name] / (50 + k)


MODEL = Model(lambda x: K["loss"] * x, Shocks())
NORMAL = Model(lambda x: K["loss"] * x, noise.Normal())
PAIR = Model(lambda x: K["loss"] * x, noise.Normal(2))
NESTED = NestedModel(
    lambda y, z: K["cashflow"] * (y + z),
    Shocks(),
    noise.Normal(),
    realised=lambda y: K["realised"] * y,
    discount=lambda y: K["discount"],
)
OPTIMIZER = optax.sgd(step("optimizer"))
X = np.random.default_rng(0).standard_normal((N, 2), np.float32)
NETWORK = Network(jnp.ones((1, 2)))
F = types.SimpleNamespace(
    step=step("step"),
    shift=step("shift"),
    psi=lambda x: K["psi"] * x,
    level=lambda k: 0.9 / K["level"],
    counts=lambda k: 4 * K["counts"],
    growth=lambda k: 1 + K["growth"] * k,
    h=lambda x: jnp.expm1(K["h"] * x),
    factors=lambda y: jnp.stack([y, K["factors"] + y]) ** 2,
    field=lambda mean, x: mean - K["field"] * x,
    projection=lambda mean: jnp.maximum(mean, K["projection"] / 2),
    es_scale=lambda x: 1 + K["es_scale"] * x[0] ** 2,
    simulate=lambda key: (x := jax.random.normal(key, (2,)), K["simulator"] * x[0]),
)


def robbins_monro():
    kernel = sa.RobbinsMonro(F.field, optimizer=OPTIMIZER, projection=F.projection)
    return sa.run(kernel, kernel.init(1.0), Shocks(), key=KEY, n=64).state.average


def regression():
    method = methods.Regression(n_fit=2048, factors=F.factors, network=NETWORK, optimizer=OPTIMIZER)
    return jaxrisk.var_es(NESTED, 0.9, key=KEY, n=N, method=method).es


def picture():
    axes = plot.tail(MODEL, key=KEY, n=N, ax=Figure().subplots())
    return axes.lines[0].get_xdata()[-1]


OWN = {"key": KEY, "network": NETWORK, "optimizer": OPTIMIZER}
CALLS = {
    "sa.run": robbins_monro,
    "recursive_var_es": lambda: (
        tail.recursive_var_es(MODEL, 0.9, key=KEY, n=N, step_size=F.step, psi=F.psi).es
    ),
    "recursive_importance_var_es": lambda: (
        tail.recursive_importance_var_es(
            NORMAL, 0.9, key=KEY, n=N, shift_step_size=F.shift, moving_level=F.level
        ).es
    ),
    "recursive_nested_var_es": lambda: (
        nested.recursive_nested_var_es(
            NESTED, 0.9, key=KEY, n=N, n_inner=F.counts, step_size=F.step
        ).es
    ),
    "recursive_multilevel_var_es": lambda: (
        nested.recursive_multilevel_var_es(
            NESTED, 0.9, key=KEY, counts=[(N, 2), (N, 4)], step_size=F.step
        ).es
    ),
    "recursive_shortfall_allocation": lambda: (
        systemic.recursive_shortfall_allocation(
            PAIR,
            systemic.SumOfLosses(F.h),
            key=KEY,
            n=N,
            box=(0, 0.3),
            multiplier_bound=2,
            step_size=F.step,
            growth=F.growth,
        ).risk
    ),
    "shortfall_allocation": lambda: (
        systemic.shortfall_allocation(PAIR, Capped(), key=KEY, n=N).risk
    ),
    "Regression": regression,
    "plot.tail": picture,
    "fit_var_es": lambda: learn.fit_var_es(F.simulate, alpha=0.9, n=8 * N, **OWN).es(X[0]),
    "two_step_var_es": lambda: learn.two_step_var_es(
        X, X[:, 0], 0.9, epochs=2, es_scale=F.es_scale, **OWN
    ).es(X[0]),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_each_function_is_seen_afresh_and_compiles_nothing(call):
    K.clear()
    before = float(call())
    assert K
    for name in list(K):
        K[name] = 1.5
        with compiles_nothing():
            after = call()
        assert np.isfinite(after) and float(after) != before, name
        before = float(after)


class Widened(Sampling):
    """It changes the law, which no real method may, so that the figures show what it read."""

    by: float
    array: jax.Array
    bend: object

    def sampler(self, noise, plan, key, size):
        draw = methods.Plain().sampler(noise, plan, key, size)
        scale = (self.by if self.by > 1 else 1) * self.array * K["method"]
        return lambda *place: (self.bend(scale * draw(*place)[0]), None)


def test_a_users_method_is_known_by_what_it_does(tmp_path):
    def es(by=1.0, array=1.0, **options):
        method = Widened(by, jnp.float32(array), lambda x: x)
        return float(jaxrisk.var_es(NORMAL, 0.9, key=KEY, n=N, method=method, **options).es)

    K.clear()
    unit = es()
    with compiles_nothing():
        assert es(array=3.0) == pytest.approx(3 * unit, rel=1e-3)
    options = {"checkpoint": tmp_path / "run", "mesh": mesh_of(2)}
    assert es(by=2.0, **options) == pytest.approx(2 * unit, rel=1e-3)
    K["method"] = 5.0
    assert es() == pytest.approx(5 * unit, rel=1e-3)
    with pytest.raises(jaxrisk.StorageError, match="another model"):
        es(by=2.0, **options)
