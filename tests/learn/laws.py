"""One small law that most tests share, so that they share compiled programs too."""

import functools

import jax
import numpy as np
from scipy import stats

from jaxrisk import learn

ROWS = 4096
LEVELS = (0.8, 0.99)


def rows(seed, n=ROWS):
    """Three columns, of which the last is idle, and twin normal losses."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 3)).astype(np.float32)
    mean, deviation = law(x)
    return x, *(mean + deviation * rng.standard_normal((2, n))).astype(np.float32)


def law(x):
    return 2 * x[:, 0], 1 + 0.5 * np.tanh(x[:, 1])


def exact(x, alpha):
    (mean, deviation), z = law(x), stats.norm.ppf(alpha)
    return mean + deviation * z, mean + deviation * stats.norm.pdf(z) / (1 - alpha)


X, Y, _ = rows(0)
NEW = rows(1, 512)[0]


@functools.cache
def curve():
    return learn.fit_var_es_curve(X, Y, LEVELS, key=jax.random.key(0), ensemble=2)


def assert_learnt(figures, alpha, coefficients=16):
    """As accurate as an efficient fit of that many coefficients to the rows at this level alone."""
    z, tail = stats.norm.ppf(alpha), 1 - alpha
    excess = stats.norm.pdf(z) - z * tail
    excess_square = (1 + z**2) * tail - z * stats.norm.pdf(z)
    one_row = np.sqrt(alpha * tail) / stats.norm.pdf(z), np.sqrt(excess_square - excess**2) / tail
    for figure, truth, deviation in zip(figures, exact(NEW, alpha), one_row, strict=True):
        error = np.sqrt(np.mean(((np.asarray(figure) - truth) / law(NEW)[1]) ** 2))
        assert error < deviation * np.sqrt(coefficients / ROWS)
