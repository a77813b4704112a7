"""`Constraints`, against the conditions of optimality and against SciPy's solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from jaxrisk import Constraints, Model, Status, minimize_es, minimize_under_es, noise
from jaxrisk._core import enable_x64
from tests.compilations import compiles_nothing
from tests.truth import assert_survives_saving, normal_var_es

pytestmark = pytest.mark.usefixtures("standard_promotion")

ASSETS, SECTORS, OTHER_GROUPS = 24, 4, 5


def mandate(seed, assets=ASSETS):
    """Limits round a portfolio that meets them, some of them tightly or exactly.

    The sectors add up to the total, the other groups cut across them, and two are the same.
    """
    rng = np.random.default_rng(seed)
    inside = rng.dirichlet(np.ones(assets))
    masks = [*(np.arange(assets) % SECTORS == np.arange(SECTORS)[:, None])]
    masks += [*(rng.random((OTHER_GROUPS - 1, assets)) < rng.uniform(0.1, 0.7))]
    masks = np.array([*masks, masks[-1]])

    def room(size, scale):
        return rng.choice([0, 0.1, 1, np.inf], size, p=[0.15, 0.35, 0.35, 0.15]) * scale

    sums = masks @ inside
    lower, upper = inside - room(assets, 1 / assets), inside + room(assets, 1 / assets)
    lows, highs = sums - room(len(sums), 0.05), sums + room(len(sums), 0.05)
    limits = Constraints(
        lower=lower, upper=upper, total=1.0, groups=list(zip(masks, lows, highs, strict=True))
    )
    rows = np.vstack([np.eye(assets), masks, np.ones(assets)])
    return limits, rows, np.r_[lower, lows, 1], np.r_[upper, highs, 1]


def assert_nearest(x, y, rows, lows, highs, tolerance):
    """x meets the limits, and y - x is a positive sum of the normals of those that it touches."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    sums, slack = rows @ x, tolerance * max(1, np.abs(x).sum())
    assert np.all((sums >= lows - slack) & (sums <= highs + slack))
    normals = np.vstack([rows[sums >= highs - slack], -rows[sums <= lows + slack]])
    assert optimize.nnls(normals.T, y - x)[1] <= 4 * tolerance * max(1, np.linalg.norm(y))


@pytest.mark.parametrize("in_float64", [False, True])
def test_it_gives_the_nearest_point_from_near_and_far(in_float64):
    dtype = np.dtype(float if in_float64 else np.float32)
    project = jax.jit(lambda limits, ys: jax.vmap(limits)(ys))
    for seed in range(25):
        limits, *sides = mandate(seed)
        scales = 10.0 ** np.arange(-3, 5)[:, None]
        ys = (1 / ASSETS + scales * np.random.default_rng(seed).normal(size=(8, ASSETS))).astype(
            dtype
        )
        with enable_x64(in_float64):
            xs = np.array([limits(y) for y in ys]) if seed else project(limits, ys)
        for x, y in zip(xs, ys, strict=True):
            assert x.dtype == dtype
            assert_nearest(x, y, *sides, 16 * np.finfo(dtype).eps)


def test_it_agrees_with_slsqp_and_with_the_simplex():
    limits, rows, lows, highs = mandate(1)
    y = np.random.default_rng(0).normal(0, 0.1, ASSETS)
    sides = [
        optimize.LinearConstraint(rows[which], lows[which], highs[which])
        for which in (lows == highs, (lows < highs) & (np.isfinite(lows) | np.isfinite(highs)))
    ]
    exact = optimize.minimize(
        lambda x: (np.sum((x - y) ** 2), 2 * (x - y)), y, jac=True, method="SLSQP",
        constraints=sides, tol=1e-13,
    )  # fmt: skip
    np.testing.assert_allclose(limits(y), exact.x, atol=1e-6)
    simplex = optax.projections.projection_simplex(jnp.asarray(y))
    np.testing.assert_allclose(Constraints(lower=0, total=1)(y), simplex, atol=1e-6)
    assert Constraints(upper=1)([0, 2]).tolist() == [0, 1]
    with compiles_nothing():
        mandate(2)[0](y)
    assert_survives_saving(limits)


def test_limits_may_be_traced_and_differentiated():
    def nearest(cap, y):
        return Constraints(lower=0, total=1, groups=[([0, 1], None, cap)])(y)

    y = jnp.array([0.6, 0.4, 0.3])
    found = jax.jit(jax.vmap(nearest, (0, None)))(jnp.array([0.5, 1.0, -1.0]), y)
    np.testing.assert_allclose(found, [[0.35, 0.15, 0.5], [0.5, 0.3, 0.2], [np.nan] * 3], atol=1e-6)
    by_cap, by_y = jax.jit(jax.jacrev(nearest, (0, 1)))(0.5, y)
    np.testing.assert_allclose(by_cap, [0.5, 0.5, -1], atol=1e-4)
    np.testing.assert_allclose(by_y, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-4)


def test_members_and_bounds_go_by_label():
    pd = pytest.importorskip("pandas")
    start = pd.Series({"stocks": 0.6, "bonds": 0.3, "gold": 0.3})
    upper = pd.Series({"bonds": 0.2, "gold": 1.0, "stocks": 1.0})
    mask = pd.Series({"gold": False, "bonds": True, "stocks": True})
    for members in (["bonds", "stocks"], [0, -2], range(2), [True, True, False], mask):
        for bound in (upper, {"bonds": 0.2}):
            limits = Constraints(upper=bound, total=1, groups={"paper": (members, None, 0.7)})
            np.testing.assert_allclose(limits(start), [0.5, 0.2, 0.3], atol=1e-6)
    found = Constraints(upper=upper, total=1)(start.to_dict())
    assert list(found) == list(start.index) and found["bonds"] == pytest.approx(0.2)
    tenors = pd.Series([1.0, 1, 1], [2, 5, 10])
    assert Constraints(groups=[([5], 0, 0)])(tenors).round(5).tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="both positions and labels"):
        Constraints(groups=[([2], 0, 0)])(tenors)
    with pytest.raises(ValueError, match="only `upper` has 'gold'"):
        Constraints(upper=upper)(start.rename({"gold": "oil"}))
    with pytest.raises(ValueError, match=r"`groups\[0\]` names 'oil'"):
        Constraints(groups=[(["gold", "oil"], 0, 1)])(start)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"lower": 0, "upper": 0.2, "total": 1}, "together: `upper`, `total` of 1. "),
        ({"lower": 1, "upper": 0}, "`lower` of 1 is above `upper` of 0"),
        ({"lower": [0, 0, 2, 0], "upper": 1}, "above `upper` of 1 for entry 2"),
        ({"groups": [([0], 1, 0)]}, r"`groups\[0\]` cannot be met"),
        (
            {
                "lower": 0,
                "total": 1,
                "groups": {"a": ([0, 1], 0.7, 1), "b": ([1, 2], 0, 1), "c": ([3], 0.4, None)},
            },
            r"together: `lower`, `groups\['a'\]` from 0.7 to 1, `groups\['c'\]` from 0.4 to inf",
        ),
        ({"upper": [1, 1]}, "`upper` has 2 entries, and `params` has 4"),
        ({"total": np.nan}, "`total` holds nan"),
        ({"groups": [([4], 0, 1)]}, "names 4, but `params` has 4 entries"),
        ({"groups": [(["gold"], 0, 1)]}, "pass `params` as a series"),
        ({"groups": [([True], 0, 1)]}, "has 1 entries"),
    ],
)
def test_limits_that_cannot_be_met_are_refused_by_name_before_any_draw(limits, message, key):
    def search():
        return minimize_es(
            lambda w: Model(lambda x: w @ x, noise.Normal(4)), np.zeros(4), 0.95, key=key,
            projection=Constraints(**limits),
        )  # fmt: skip

    with pytest.raises(ValueError, match=message):
        jax.eval_shape(search)


def test_limits_that_leave_one_point_are_met():
    thirds = Constraints(upper=np.full(3, 1 / 3, np.float32), lower=0, total=1)
    np.testing.assert_allclose(thirds([5.0, -1, 0]), 1 / 3, rtol=1e-6)
    tenths = Constraints(upper=0.1, total=1)
    np.testing.assert_allclose(tenths(np.arange(10.0)), 0.1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.many_draws
def test_searches_under_a_mandate_reach_a_convex_solver(key):
    rng, (limits, rows, lows, highs) = np.random.default_rng(3), mandate(4)
    loadings, means = rng.normal(0.06, 0.05, (ASSETS, 3)), rng.uniform(0.02, 0.12, ASSETS)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.05, 0.3, ASSETS) ** 2)
    start = np.full(ASSETS, 1 / ASSETS)

    def book(w):
        return Model(lambda r: -w @ r, noise.MultivariateNormal(covariance, means))

    def es_of(w):
        w = np.asarray(w, float)
        return normal_var_es(0.95, -means @ w, np.sqrt(w @ covariance @ w))[1]

    def least(objective, *more):
        sides = [
            optimize.LinearConstraint(rows[which], lows[which], highs[which])
            for which in (lows == highs, (lows < highs) & (np.isfinite(lows) | np.isfinite(highs)))
        ]
        found = optimize.minimize(
            objective, start, method="SLSQP", constraints=[*sides, *more], tol=1e-10
        )
        assert found.success
        return found.fun

    limit = 1.1 * least(es_of)
    best = minimize_under_es(
        lambda w: -means @ w, book, start, 0.95, limit=limit, key=key, n=2**21, projection=limits
    ).check()
    exact = least(lambda w: -means @ w, optimize.NonlinearConstraint(es_of, -np.inf, limit))
    assert best.objective == pytest.approx(exact, rel=0.01) and es_of(best.params) < 1.01 * limit
    sums = rows @ np.asarray(best.params, float)
    assert np.all((sums > lows - 1e-6) & (sums < highs + 1e-6))


@pytest.mark.slow
def test_a_search_maps_over_traced_limits_and_reports_those_that_cannot_be_met(key):
    def safest(cap):
        return minimize_es(
            lambda w: Model(lambda x: w @ x, noise.Normal(scale=[1, 2, 2])), np.ones(3), 0.9,
            key=key, n=2**18, projection=Constraints(lower=0, upper=cap, total=1),
        )  # fmt: skip

    found = jax.jit(jax.vmap(safest))(jnp.array([1.0, 0.5, 0.3]))
    assert found.status.tolist() == [0, 0, Status.LIMIT_NOT_MET]
    # The first quarter of 2^18 draws puts a weight within about 0.01.
    np.testing.assert_allclose(
        found.params[:2], [[4 / 6, 1 / 6, 1 / 6], [0.5, 0.25, 0.25]], atol=0.03
    )
