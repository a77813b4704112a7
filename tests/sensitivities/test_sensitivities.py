import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import Model, Status, contributions, noise, sensitivities
from jaxrisk.cases import ShortPut
from tests.truth import assert_rate, assert_within_errors, covered, normal_var_es

KEY = jax.random.key(0)
MIXING = np.linalg.cholesky([[1.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 1.5]])


@pytest.mark.slow
@pytest.mark.many_draws
def test_the_greeks_of_the_put():
    def model_at(p):
        return ShortPut(spot=p["spot"], volatility=p["volatility"]).model()

    params, alpha = {"spot": 100, "volatility": 0.2}, np.array([0.95, 0.995])
    greeks = sensitivities(model_at, params, alpha, key=KEY, n=2**22).check()
    exact = jax.jacfwd(lambda put: put.exact(alpha))(ShortPut())
    np.testing.assert_allclose(exact[0].spot, [-0.74158, -0.61560], rtol=2e-5)
    np.testing.assert_allclose(exact[1].volatility, [152.967, 178.027], rtol=2e-5)
    for name in params:
        assert_within_errors(greeks.var[name], getattr(exact[0], name), greeks.var_stderr[name])
        assert_within_errors(greeks.es[name], getattr(exact[1], name), greeks.es_stderr[name])
        assert np.all(greeks.var_stderr[name] < 0.002 * np.abs(greeks.var[name]))
    assert "volatility" in str(greeks)


@pytest.mark.slow
@pytest.mark.many_draws
def test_error_bars_cover_and_smooth_losses_are_not_flagged():
    weights = np.array([1.0, 0.5, 2.0])

    def model_at(p):
        return Model(lambda x: p["weights"] @ (MIXING @ x), noise.Normal(loc=p["loc"]))

    params = {"weights": weights, "loc": [0, 0, 0]}
    runs = [
        sensitivities(model_at, params, 0.95, key=key, n=2**16)
        for key in jax.random.split(KEY, 200)
    ]
    runs = jax.tree.map(lambda *x: np.stack(x), *runs)
    assert np.all(runs.ok)
    exposure = MIXING @ MIXING.T @ weights / np.linalg.norm(weights @ MIXING)
    for (low, high), unit in zip(runs.interval(), normal_var_es(0.95), strict=True):
        assert_rate(covered((low["weights"], high["weights"]), unit * exposure), 0.95, 0.95)
    np.testing.assert_allclose(runs.es["loc"] / (weights @ MIXING), 1, rtol=1e-4)


def test_jumps_are_flagged_and_kinks_are_not():
    def model_at(p, jump):
        def loss(x):
            spot = p * jnp.exp(0.01 * x[0])
            return jnp.maximum(spot - 101, 0) + x[1] + jump * (spot > 102).astype(float)

        return Model(loss, noise.Normal(2))

    def status(jump):
        return sensitivities(lambda p: model_at(p, jump), 100, 0.95, key=KEY, n=2**18).status

    assert [status(jump) for jump in (0.0, 0.3, 50.0)] == [Status.OK, *2 * [Status.LOSS_JUMPS]]


@pytest.mark.slow
@pytest.mark.many_draws
def test_likelihood_ratios_differentiate_digitals_and_defaults():
    def model_at(p):
        trigger = noise.LikelihoodRatio(noise.Normal(loc=p["mean"]))
        default = noise.Bernoulli(probability=p["default"])
        return Model(
            lambda x: p["size"] * (jnp.where(x[0] > 2, 1.0, 0.0) + x[1]) + x[2],
            (trigger, default, noise.Normal()),
        )

    def exact(mean, default, size):
        digital = stats.norm.sf(2 - mean)
        counts = np.convolve([1 - digital, digital], [1 - default, default])
        centres = size * np.arange(3)
        var = stats.Mixture([stats.Normal(mu=c) for c in centres], weights=counts).icdf(0.95)
        gap = var - centres
        return np.array(
            [var, var + counts @ (stats.norm.pdf(gap) - gap * stats.norm.sf(gap)) / 0.05]
        )

    params = {"mean": 0.0, "default": 0.03, "size": 2.0}
    greeks = sensitivities(model_at, params, 0.95, key=KEY, n=2**21).check()
    for name, value in params.items():
        up, down = (exact(**params | {name: value + step}) for step in (1e-4, -1e-4))
        ours = greeks.var[name], greeks.es[name]
        assert_within_errors(
            ours, (up - down) / 2e-4, (greeks.var_stderr[name], greeks.es_stderr[name])
        )
        assert greeks.es_stderr[name] < 0.02 * greeks.es[name]


def test_a_likelihood_ratio_where_the_quantiles_bend_at_the_var():
    # From a light tail to a heavy one. The shift moves every quantile by just its own size.
    def model_at(shift):
        def loss(x):
            return x[0] + jnp.where(x[1] < 0.006, 60 * (1 - x[1] / 0.006), 0)

        return Model(loss, (noise.LikelihoodRatio(noise.Normal(loc=shift)), noise.Uniform()))

    greeks = sensitivities(model_at, 0.0, 0.99, key=KEY, n=2**20)
    assert_within_errors(greeks.var, 1, greeks.var_stderr)
    assert greeks.var_stderr < 0.04


@pytest.mark.slow
def test_contributions_in_a_rare_tail():
    model = Model(lambda x: MIXING @ x, noise.Normal(3))
    parts = contributions(model, 0.99999, key=KEY, n=2**16, importance=True).check()
    shares = (MIXING @ MIXING.T).sum(1) / np.linalg.norm(MIXING.sum(0))
    var, es = normal_var_es(0.99999)
    assert_within_errors(
        [parts.var, parts.es], np.outer([var, es], shares), [parts.var_stderr, parts.es_stderr]
    )
    assert np.all(parts.es_stderr < 0.01 * parts.es) and parts.cost == 2**16


@pytest.mark.slow
@pytest.mark.many_draws
def test_contributions_match_the_gaussian_formula_and_sum_to_the_total():
    def positions(x):
        losses = MIXING @ x
        return {"rates": losses[:2], "credit": losses[2]}

    alpha = np.array([0.9, 0.99])
    parts = contributions(Model(positions, noise.Normal(3)), alpha, key=KEY, n=2**22).check()
    shares = (MIXING @ MIXING.T).sum(1) / np.linalg.norm(MIXING.sum(0))

    def table(tree):
        return np.column_stack([tree["rates"], tree["credit"]])

    for name, unit in zip(("var", "es"), normal_var_es(alpha), strict=True):
        ours, stderr = table(getattr(parts, name)), table(getattr(parts, f"{name}_stderr"))
        assert_within_errors(ours, np.outer(unit, shares), stderr)
        assert np.all(stderr < (0.01 if name == "var" else 0.004) * ours)
        np.testing.assert_allclose(ours.sum(1), getattr(parts.estimate, name), rtol=1e-6)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`params` must hold at least one float"):
        sensitivities(lambda p: ShortPut().model(), {}, 0.9, key=KEY)
    with pytest.raises(TypeError, match="`model_at` must be a function"):
        sensitivities(ShortPut().model(), 1.0, 0.9, key=KEY)
    with pytest.raises(TypeError, match="`noise` must have `log_prob`"):
        noise.LikelihoodRatio(noise.Keys())


@pytest.mark.parametrize("on_host", [False, True])
def test_an_atom_that_rounding_has_smeared_shares_out_its_es_as_one_atom(on_host, key):
    """A claim less its recovery is the retention, but for rounding that grows with the claim."""
    retention, xp = 0.7, np if on_host else jnp

    def positions(x):
        claim = xp.exp(x)
        return xp.stack([claim, -xp.maximum(claim - retention, 0)], axis=-1)

    model = Model(positions, noise.Normal())
    if on_host:
        model = Model.from_numpy_sampler(lambda rng, n: positions(rng.standard_normal(n)))
    found = contributions(model, 0.95, key=key, n=2**17)
    edge = np.log(retention)
    claim_on_the_atom = np.exp(0.5) * stats.norm.sf(edge - 1) / stats.norm.sf(edge)
    errors = [found.var_stderr[0], found.es_stderr[0]]
    assert_within_errors([found.var[0], found.es[0]], claim_on_the_atom, errors)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("ends", [(1.03, 0.96), (0.04, 0.038)], ids=["at the VaR", "far out"])
def test_the_error_bars_allow_for_an_atom_of_few_draws(ends):
    """The loss is flat between two multiples of the tail's probability, and a shift spares that."""
    tail, n = 0.02, 2**15
    low, high = stats.norm.isf(tail * np.array(ends))

    def model_at(shift):
        return Model(lambda x: x + shift - jnp.clip(x + shift, low, high), noise.Normal())

    def run(key):
        return sensitivities(model_at, 0.0, 1 - tail, key=key, n=n)

    found = jax.lax.map(run, jax.random.split(KEY, 200))
    truths = float(ends[0] < 1), 1 - (min(ends[0], 1) - ends[1])
    assert_rate(found.ok, 0.95, 1)
    assert_rate(np.abs(found.var - truths[0]) <= 2 * found.var_stderr + 1e-5, 0.92, 1)
    assert_rate(np.abs(found.es - truths[1]) <= 2 * found.es_stderr, 0.92, 1)
