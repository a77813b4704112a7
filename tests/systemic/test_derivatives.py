import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import Model, noise
from jaxrisk.cases import GaussianPair
from jaxrisk.systemic import ExponentialLoss, QuadraticLoss, shortfall_allocation
from tests.truth import assert_within_errors

RUNS = 16


def assert_unbiased(slopes, exact):
    # A derivative that every run gets right is still rounded.
    assert_within_errors(slopes.mean(0), exact, slopes.std(0, ddof=1) / RUNS**0.5 + 1e-4)
    assert np.all(slopes.std(0) < 0.05)


@pytest.mark.slow
def test_one_member_has_the_entropic_risk_and_its_gradient(key):
    def risk(p, key):
        scale, rate, aversion = p
        parts = noise.Normal(scale=scale), noise.Poisson(rate=rate)
        model = Model(lambda x: x[0] + x[1] / 2, parts)
        return shortfall_allocation(model, ExponentialLoss(0.7, aversion), key=key, n=2**13).risk

    def exact(p):
        scale, rate, aversion = p
        return aversion * scale**2 / 2 + rate * jnp.expm1(aversion / 2) / aversion

    p = jnp.array([0.8, 1.5, 0.6])
    both = jax.jit(jax.value_and_grad(risk))
    runs = np.array([np.hstack(both(p, key)) for key in jax.random.split(key, RUNS)])
    assert_unbiased(runs, np.hstack(jax.value_and_grad(exact)(p)))


def written_out(weight, kink):
    def loss(x):
        over = jnp.maximum(x - kink, 0)
        return jnp.sum(x - kink + over**2 / 2) + weight * over[0] * over[1]

    return loss


@pytest.mark.slow
@pytest.mark.parametrize("is_built_in", [True, False], ids=["built in", "written out"])
def test_derivatives_count_the_jumps_of_the_gradient(is_built_in, key):
    def figures(p, key):
        correlation, scale, weight, kink = p
        case = GaussianPair(correlation, jnp.array([scale, 0.5]), -kink if is_built_in else 0)
        loss = QuadraticLoss(weight) if is_built_in else written_out(weight, kink)
        estimate = shortfall_allocation(case.model(), loss, key=key, n=2**13)
        return jnp.append(estimate.allocation, estimate.multiplier)

    def exact(p):
        return np.hstack(GaussianPair(p[0], [p[1], 0.5], -p[3]).exact(QuadraticLoss(p[2])))

    p = np.array([0.3, 1.0, 0.6, 0.2], np.float32)
    jacobian = jax.jit((jax.jacfwd if is_built_in else jax.jacrev)(figures))
    slopes = np.array([jacobian(p, key) for key in jax.random.split(key, RUNS)])
    differences = [(exact(p + step) - exact(p - step)) / 0.02 for step in 0.01 * np.eye(4)]
    assert_unbiased(slopes, np.transpose(differences))


def test_second_derivatives_are_refused(key):
    def risk(aversion):
        model = Model(lambda x: x, noise.Normal())
        return shortfall_allocation(model, ExponentialLoss(0, aversion), key=key, n=256).risk

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(risk)), 1.0)
