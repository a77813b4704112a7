"""Allocations on stored draws, worked out by NumPy and SciPy alone."""

import jax
import numpy as np
from scipy import optimize


def exponential(weight, aversion):
    def value_and_gradient(x):
        own, joint = np.exp(aversion * x), weight * np.exp(aversion * x.sum(1, keepdims=True))
        value = own.sum(1) + joint[:, 0] - weight - x.shape[1]
        return value / (1 + weight), aversion * (own + joint) / (1 + weight)

    return value_and_gradient


def quadratic(weight):
    def value_and_gradient(x):
        over, pairs = np.maximum(x, 0), 1 - np.eye(x.shape[1])
        value = np.sum(x + over**2 / 2 + weight / 2 * over * (over @ pairs), 1)
        return value, 1 + over + weight * (x > 0) * (over @ pairs)

    return value_and_gradient


def solve(loss, draws, chances=None):
    def mean(m, part):
        return np.average(loss(draws - m)[part], 0, chances)

    constraint = {"type": "ineq", "fun": lambda m: -mean(m, 0), "jac": lambda m: mean(m, 1)}
    start = np.average(draws, 0, chances) + 0.5
    return optimize.minimize(
        np.sum, start, jac=np.ones_like, constraints=constraint, method="SLSQP", tol=1e-11
    ).x


def over_keys(run, count):
    results = [jax.device_get(run(key)) for key in jax.random.split(jax.random.key(1), count)]
    return jax.tree.map(lambda *x: np.stack(x), *results)
