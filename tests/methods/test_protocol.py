"""A user's own `Method`, written from public names."""

import jax
import jax.numpy as jnp
import pytest

from jaxrisk import Model, NestedModel, Status, exceedance, extend, methods, noise, var_es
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


def sampling_by(draw):
    class Custom(extend.Sampling):
        def sampler(self, noise, plan, key, size):
            return lambda *place: draw(noise, *place, size)

    return Custom()


def shifted(normal, key, block, lane, size):
    z = extend.draw_lane(normal, key, block, lane, size)
    return z + 2, jnp.exp(-2 * z - 2)


def without_the_lane(normal, key, block, lane, size):
    return jax.random.normal(jax.random.fold_in(key, block), (size,)), None


def without_the_block(normal, key, block, lane, size):
    return jax.random.normal(jax.random.fold_in(key, lane), (size,)), None


@pytest.mark.parametrize("is_outer", [False, True])
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (shifted, "weighted: ClassVar"),
        (without_the_lane, "repeat its draws"),
        (without_the_block, "repeat its draws"),
        (extend.draw_lane, "must return a pair"),
    ],
)
def test_a_sampler_that_would_mislead_is_refused(draw, message, is_outer, key):
    model, method = Model(lambda x: x, noise.Normal()), sampling_by(draw)
    if is_outer:
        model = NestedModel(jnp.add, noise.Normal(), noise.Normal())
        method = methods.Nested(outer=method)
    with pytest.raises((TypeError, ValueError), match=message):
        var_es(model, 0.9, key=key, n=N, method=method)


def test_weights_of_one_need_no_flag(key):
    method = sampling_by(lambda *place: (extend.draw_lane(*place), jnp.ones(place[-1])))
    found = var_es(Model(lambda x: x, noise.Normal()), 0.5, key=key, n=N, method=method).check()
    assert_within_errors(found.var, 0, found.var_stderr)


def test_a_pilot_with_no_plan_still_has_its_doubt_reported(key):
    class Doubting(Own):
        def plan(self, model, tails, key, budget):
            return extend.Pilot(doubt=jnp.int32(Status.NOT_CONVERGED))

    found = var_es(Model(lambda x: x, noise.Normal()), 0.9, key=key, n=N, method=Doubting())
    assert found.status == Status.NOT_CONVERGED


def test_a_missing_or_wrong_member_is_named(key):
    class Bare(Own):
        def plan(self, model, tails, key, budget):
            return tails

    model = Model(lambda x: x, noise.Normal())
    for method, message in [(Bare(), "extend.Pilot"), (extend.Sampling(), "define `sampler`")]:
        with pytest.raises((TypeError, NotImplementedError), match=message):
            var_es(model, 0.9, key=key, n=N, method=method)
