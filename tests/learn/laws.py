"""One small law that most tests share, so that they share compiled programs too."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import stats

from jaxrisk import learn
from jaxrisk.learn._training import _rounds

ROWS = 4096
LEVELS = (0.8, 0.99)
# The paper's networks have about 600 weights here, and nothing holds them back.
COEFFICIENTS = 64
RECIPE = {
    "key": jax.random.key(0),
    "epochs": 60,
    "batch_size": 256,
    "optimizer": optax.adam(optax.cosine_decay_schedule(0.02, 60 * 16)),
}


def rows(seed, n=ROWS):
    """Three columns, of which the last is idle, and twin normal losses."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 3)).astype(np.float32)
    mean, deviation = law(x)
    return x, *(mean + deviation * rng.standard_normal((2, n))).astype(np.float32)


def law(x):
    return 2 * x[:, 0], 1 + 0.5 * np.tanh(x[:, 1])


def simulate(draw):
    x, shock = draw[:3], draw[3]
    return x, 2 * x[0] + (1 + 0.5 * jnp.tanh(x[1])) * shock


def exact(x, alpha):
    (mean, deviation), z = law(x), stats.norm.ppf(alpha)
    return mean + deviation * z, mean + deviation * stats.norm.pdf(z) / (1 - alpha)


X, Y, _ = rows(0)
NEW = rows(1, 512)[0]


@functools.cache
def curve():
    """Most fits here share its programs, which are therefore worth optimising."""
    quick = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        return learn.fit_var_es_curve(X, Y, LEVELS, key=jax.random.key(0), ensemble=2)
    finally:
        jax.config.update("jax_disable_most_optimizations", quick)


def fit_one(x, y, alpha=0.95, **options):
    return learn.fit_var_es(x, y, alpha, **{"key": jax.random.key(0), "ensemble": 1} | options)


def six_devices(kind=AxisType.Explicit):
    """They divide neither the rows nor a batch."""
    return jax.make_mesh((2, 3), ("a", "b"), (kind,) * 2, devices=jax.devices()[:6])


def split(table, *axes, kind=AxisType.Explicit):
    return jax.device_put(table, NamedSharding(six_devices(kind), PartitionSpec(*axes or "a")))


@contextlib.contextmanager
def watched_steps(stop_at=None, error=KeyboardInterrupt):
    """Yields the arguments of each run of training steps. The one at `stop_at` raises `error`."""
    take_steps, calls = _rounds.take_steps, []

    def watched(*arguments):
        if len(calls) == stop_at:
            raise error
        calls.append(arguments)
        return take_steps(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_rounds, "take_steps", watched)
        yield calls


def steps_in(calls):
    return sum(int(call[-1].steps) for call in calls)


def assert_learnt(figures, alpha, coefficients=16):
    """As accurate as an efficient fit of that many coefficients to the rows at this level alone."""
    z, tail = stats.norm.ppf(alpha), 1 - alpha
    excess = stats.norm.pdf(z) - z * tail
    excess_square = (1 + z**2) * tail - z * stats.norm.pdf(z)
    one_row = np.sqrt(alpha * tail) / stats.norm.pdf(z), np.sqrt(excess_square - excess**2) / tail
    for figure, truth, deviation in zip(figures, exact(NEW, alpha), one_row, strict=True):
        error = np.sqrt(np.mean(((np.asarray(figure) - truth) / law(NEW)[1]) ** 2))
        assert error < deviation * np.sqrt(coefficients / ROWS)
