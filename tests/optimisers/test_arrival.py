"""Searches on losses that mislead a gradient, against closed forms of their ES.

The losses share one compiled search, which an index steers.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import ndtr
from scipy import optimize, special, stats

from jaxrisk import EstimateError, Model, Status, methods, minimize_es, noise, risk_budget
from tests.truth import normal_var_es

pytestmark = [pytest.mark.usefixtures("standard_promotion"), pytest.mark.many_draws]

KEYS, N = list(jax.random.split(jax.random.key(0), 4)), 2**20
VAR, ES = normal_var_es(0.95)
# The gap that a search may leave on a standard normal, and still be ok.
ALLOWED = 0.05 * (ES - VAR)
SD = np.array([1.0, 2.0, 3.0])


def hedge(rho):
    """A book with a residual of 0.3, and two hedges with this correlation."""
    rows = np.array([[1, 0, 0], [rho, np.sqrt(1 - rho**2), 0]])
    return lambda w, x: (np.array([0.9, 0.28, 0.3]) - w[:2] @ rows) @ x


def digital(strike, x):
    """A normal loss, less two digitals that are bought at their price."""
    return x - 2 * ((x > strike) - ndtr(-strike))


LOSSES = {
    "softmax": lambda w, x: jax.nn.softmax(w) @ (SD * x),
    "softmax with a corner": lambda w, x: jax.nn.softmax(w) @ (x[0] + np.array([1.0, 0, 3])),
    "maximum": lambda w, x: (w[0] ** 2 - 1) ** 2 + x[0],
    "saddle": lambda w, x: (w[0] * w[1] + 1) ** 2 + x[0],
    "twins": lambda w, x: (w[0] + w[1] - 1) ** 2 + ((w[0] - w[1]) ** 2 - 1) ** 2 + x[0],
    "plateau": lambda w, x: w[0] ** 2 + jnp.minimum((w[1] - 6) ** 2 / 9, 1) + x[0],
    "flat minimum": lambda w, x: jax.nn.relu(w).sum() + x[0],
    "kinks": lambda w, x: jnp.abs(w - SD).sum() + x[0],
    "hedges": hedge(0.9995),
    "closer hedges": hedge(0.99995),
    "hedges in large units": lambda w, x: hedge(0.9995)(w * np.array([1e-6, 1e3, 1]), x),
    "flat": lambda w, x: jax.nn.relu(w - 1e4).sum() + x[0],
    "digital": lambda w, x: digital(w[0], x[0]) + w[1] * x[1],
    "call spread": lambda w, x: (w**2).sum() + jnp.clip((x[0] - 2 - w[0]) * 1e3, 0, 1) + x[0],
}


def search(name, start, key):
    index = jnp.asarray(list(LOSSES).index(name))

    def model_at(w):
        return Model(lambda x: jax.lax.switch(index, list(LOSSES.values()), w, x), noise.Normal(3))

    return minimize_es(model_at, np.zeros(3) + start, 0.95, key=key, n=N)


def exact_es(name, w):
    """Of a loss that is linear in the noise."""
    loss = LOSSES[name]
    mean, slopes = jax.value_and_grad(loss, 1)(w, np.zeros(3))
    return float(mean + ES * np.linalg.norm(slopes))


@pytest.mark.parametrize(
    ("name", "start", "sd"),
    [
        ("softmax", 0, 6 / 7),
        ("softmax with a corner", 0, 1),
        ("maximum", 0, 1),
        ("saddle", 0, 1),
        ("twins", 0.5, 1),
        ("plateau", 0, 1),
        ("flat minimum", 1, 1),
        ("kinks", 0, 1),
        ("hedges", 0, 0.3),
        ("closer hedges", 0, 0.3),
        ("hedges in large units", 0, 0.3),
    ],
)
def test_a_search_arrives(name, start, sd):
    for key in KEYS:
        best = search(name, start, key).check()
        assert exact_es(name, best.params) <= sd * (ES + ALLOWED)
        assert "units" in name or np.abs(best.params).max() < 200


def test_a_softmax_that_starts_saturated_is_freed_or_doubted():
    found = [search("softmax", [0, 0, 40], key) for key in KEYS]
    assert any(best.ok for best in found)
    for best in found:
        reached = exact_es("softmax", best.params)
        assert reached <= (6 / 7 * (ES + ALLOWED) if best.ok else ES)


def test_a_parameter_that_the_loss_ignores_stays_where_it_was():
    np.testing.assert_array_equal(search("maximum", [0, 0, 7], KEYS[0]).params[1:], [0, 7])


def test_a_flat_place_is_not_called_a_minimum():
    best = search("flat", 0, KEYS[0])
    assert best.status == Status.NOT_UNIQUE
    with pytest.raises(EstimateError, match="flat place"):
        best.check()


def test_a_jump_is_told_from_a_steep_slope():
    for key in KEYS:
        assert search("digital", 1, key).status == Status.LOSS_JUMPS
        assert search("call spread", 1, key).status != Status.LOSS_JUMPS


def digital_es(strike):
    x = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    return np.sort(x - 2 * ((x > strike) - special.ndtr(-strike)))[-10_000:].mean()


@pytest.mark.slow
def test_one_parameter_finds_its_way_past_a_jump():
    least = optimize.minimize_scalar(digital_es, bounds=(0, 1)).fun
    assert least == pytest.approx(1.098, abs=1e-3)
    for key in KEYS:
        model_at = lambda strike: Model(lambda x: digital(strike, x), noise.Normal())  # noqa: E731
        best = minimize_es(model_at, 1.0, 0.95, key=key).check()
        assert digital_es(float(best.params)) < 1.01 * least


VOLATILITIES = np.array([0.04, 0.05, 0.06])
COVARIANCE = (0.3 + 0.7 * np.eye(3)) * np.outer(VOLATILITIES, VOLATILITIES)
PROJECTIONS = {
    "rescaled": lambda w: jnp.maximum(w, 0) / jnp.maximum(w, 0).sum(),
    "capped and rescaled": lambda w: jnp.clip(w, 0, 0.4) / jnp.clip(w, 0, 0.4).sum(),
    "last fills up": lambda w: w.at[2].set(1 - w[:2].sum()),
    "simplex": optax.projections.projection_simplex,
    "plane": lambda w: w + (1 - w.sum()) / 3,
    "sphere": lambda w: w / jnp.linalg.norm(w) / 3**0.5,
    "box": lambda w: jnp.clip(w, 0.1, 1),
}


@pytest.mark.parametrize("name", PROJECTIONS)
def test_a_projection_that_is_not_the_nearest_point_is_noticed(name):
    index, start = jnp.asarray(list(PROJECTIONS).index(name)), np.full(3, 1 / 3)
    for key in KEYS[:2]:
        best = minimize_es(
            lambda w: Model(lambda x: w @ x, noise.MultivariateNormal(COVARIANCE)), start, 0.95,
            key=key, n=N, projection=lambda w: jax.lax.switch(index, list(PROJECTIONS.values()), w),
        )  # fmt: skip
        assert (best.status == Status.PROJECTION_ACTIVE) == (index < 3)
        # A sphere is not convex, so the mean of the iterates may lie far from it.
        assert best.ok or index < 3 or name == "sphere"
        assert best.params @ COVARIANCE @ best.params <= start @ COVARIANCE @ start


@pytest.mark.slow
def test_an_optimiser_that_climbs_ends_at_its_start():
    def model_at(w):
        return Model(lambda x: (w**2).sum() + x, noise.Normal())

    best = minimize_es(model_at, [1.0, 2], 0.9, key=KEYS[0], n=2**18, optimizer=optax.scale(0.01))
    assert best.params.tolist() == [1, 2] and best.status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_a_far_level_takes_few_draws_under_importance_sampling():
    def model_at(w):
        return Model(lambda x: 3 * x[0] + (w - SD) @ (SD * x[1:]), noise.Normal(4))

    with pytest.raises(ValueError, match=r"methods.Importance\(\)"):
        minimize_es(model_at, np.zeros(3), 0.9999, key=KEYS[0], n=N)
    best = minimize_es(model_at, np.zeros(3), 0.9999, key=KEYS[0], n=N, method=methods.Importance())
    var, es = normal_var_es(0.9999, sd=3)
    reached = es * np.hypot(3, np.linalg.norm((best.check().params - SD) * SD)) / 3
    assert reached - es < 0.05 * (es - var)


@pytest.mark.slow
def test_skewed_budgets():
    shares = np.array([0.98, 0.019, 0.001])
    for correlation in (0.0, 0.5):
        covariance = correlation + (1 - correlation) * np.eye(3)
        units = Model(lambda x: x, noise.MultivariateNormal(covariance))
        budget = risk_budget(units, 0.95, shares, key=KEYS[0]).check()
        w = np.asarray(budget.params, float)
        reached = w * (covariance @ w) / (w @ covariance @ w)
        assert np.all(np.abs(reached - shares) < 0.03 * shares + 2 * budget.shares_stderr)


def test_what_no_search_could_use_is_refused_at_once():
    units = Model(lambda x: x, noise.Normal(2))
    for shares in ([1, np.inf], [1, np.nan], [1, -1], [0, 0]):
        with pytest.raises(ValueError, match="`shares` must hold 2 finite"):
            risk_budget(units, 0.95, shares, key=KEYS[0])
    with pytest.raises(ValueError, match=r"`params\['b'\]` must be finite.* nan"):
        minimize_es(lambda p: units, {"a": 1.0, "b": [0, np.nan]}, 0.95, key=KEYS[0])
