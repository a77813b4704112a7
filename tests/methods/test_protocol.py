"""A user's own `Method`, written from public names."""

import jax
import jax.numpy as jnp
import pytest

from jaxrisk import Model, exceedance, extend, noise, var_es
from tests.truth import assert_within_errors

N = 2**14


class Direct(extend.Method):
    def source(self, model, plan, key, block_size):
        def draw(key, block, lane):
            return extend.draw_lane(model.noise, key, block, lane, block_size // 32), None

        return extend.Source.of(draw, model.loss, key, block_size)

    def cost_of_a_draw(self, n):
        return 3.0


class Own(extend.Sampling):
    def sampler(self, noise, plan, key, size):
        return lambda key, block, lane: (extend.draw_lane(noise, key, block, lane, size), None)


def slope_by_the_rate(law, method, key):
    def es(rate):
        model = Model(lambda x: jnp.minimum(x, 1.0), law(rate))
        return var_es(model, 0.5, key=key, n=N, method=method).es

    return jax.grad(es)(0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda rate: noise.Poisson(rate=rate),
        lambda rate: noise.CompoundPoisson(rate=rate, jumps=noise.Normal(loc=9.0)),
    ],
)
def test_a_derivative_by_a_count_has_its_score_or_is_refused(law, key):
    """The ES is 2 (1 - exp(-rate)), and each draw's score has a variance of 1 / rate."""
    with pytest.raises(NotImplementedError, match="score"):
        slope_by_the_rate(law, Direct(), key)
    assert_within_errors(slope_by_the_rate(law, Own(), key), 1.8097, 2 * (10 / N) ** 0.5)


def test_a_curve_counts_the_cost_of_a_draw(key):
    found = exceedance(Model(lambda x: x, noise.Normal()), 1.0, key=key, n=N, method=Direct())
    assert found.check().cost == 3 * N
