import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Model, Status, noise
from jaxrisk._core import enable_x64
from jaxrisk.cases import GaussianPair
from jaxrisk.systemic import ExponentialLoss, MixedLoss, QuadraticLoss, shortfall_allocation
from tests.compilations import compilations
from tests.systemic import peers
from tests.truth import assert_rate, assert_within_errors, covered

pytestmark = pytest.mark.many_draws
N = 2**14
LAWS = {
    "normal": lambda z: z,
    "exponential": lambda z: -jnp.log(jax.scipy.special.ndtr(-z)),
    "lognormal": jnp.exp,
    "default": lambda z: (z > 1).astype(z.dtype),
    "rare default": lambda z: (z > 3.5).astype(z.dtype),
    "nan": lambda z: jnp.where(z > 3.9, jnp.nan, z),
    "infinite": lambda z: jnp.where(z > 3.9, jnp.inf, z),
}


class Pair(eqx.Module):
    """Every law in one compiled program."""

    normals: GaussianPair
    law: jax.Array
    scale: jax.Array
    mean: jax.Array

    def __call__(self, x):
        return self.mean + self.scale * jax.lax.switch(self.law, LAWS.values(), self.normals(x))


def pair(law="normal", correlation=0.0, scale=1.0, mean=0.0):
    case = GaussianPair(correlation, scale, mean)
    index = jnp.int32(list(LAWS).index(law))
    return Model(Pair(GaussianPair(correlation), index, case.scale, case.mean), noise.Normal(2))


def assert_right(estimate, allocation, multiplier=None):
    estimate.check()
    assert_within_errors(estimate.allocation, allocation, estimate.allocation_stderr)
    assert_within_errors(estimate.risk, np.sum(np.float64(allocation)), estimate.risk_stderr)
    if multiplier is not None:
        assert_within_errors(estimate.multiplier, multiplier, estimate.multiplier_stderr)


def assert_covers(estimates, case, loss):
    allocation, multiplier = map(np.float64, case.exact(loss))
    interval = estimates.interval(0.95)
    assert_rate(estimates.ok, 0.99, 1)
    assert_rate(covered(interval.allocation, allocation), 0.92, 0.98)
    assert_rate(covered(interval.risk, allocation.sum()), 0.92, 0.98)
    assert_rate(covered(interval.multiplier, multiplier), 0.92, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "peer"),
    [
        (ExponentialLoss(2.0, 0.7), peers.exponential(2.0, 0.7)),
        (QuadraticLoss(0.6), peers.quadratic(0.6)),
    ],
    ids=["exponential", "quadratic"],
)
def test_intervals_cover_and_errors_match_the_sample_average_problem(loss, peer):
    case, runs = GaussianPair(0.4, [1.3, 0.6], [2, -1]), 300
    estimates = peers.over_keys(
        lambda key: shortfall_allocation(case.model(), loss, key=key, n=N - 5), runs
    )
    assert_covers(estimates, case, loss)

    errors = np.column_stack([estimates.allocation, estimates.multiplier])
    errors -= np.hstack(case.exact(loss))
    whitened = np.linalg.solve(np.linalg.cholesky(estimates.covariance.mean(0)), errors.T)
    assert_within_errors(np.cov(whitened)[:2, :2], np.eye(2), np.sqrt(2 / runs))

    random, cov = np.random.default_rng(0), [[1.69, 0.312], [0.312, 0.36]]
    stored = [peers.solve(peer, random.multivariate_normal([2, -1], cov, N // 16)) for _ in errors]
    ratio = np.sqrt(np.mean(errors[:, :2] ** 2, 0) / (np.var(stored, 0) / 16))
    assert_within_errors(ratio, 1, np.sqrt(1 / runs))


@pytest.mark.slow
def test_sobol_intervals_cover_and_are_narrower(key):
    case, loss = GaussianPair(0.3, [1.2, 0.4], [1, 0]), ExponentialLoss(2.0, 0.7)
    model = Model(case, noise.Sobol(noise.Normal(2)))
    estimates = peers.over_keys(lambda key: shortfall_allocation(model, loss, key=key, n=N), 300)
    assert_covers(estimates, case, loss)
    plain = shortfall_allocation(case.model(), loss, key=key, n=N)
    assert np.median(estimates.risk_stderr) < plain.risk_stderr / 3


@pytest.mark.parametrize(
    ("scale", "mean", "loss"),
    [
        ([1, 1], [5000, -800], ExponentialLoss(1, 1)),
        ([1.5, 0.01], [1000, 0.1], ExponentialLoss(2, 0.7)),
        ([100, 300], [500, 3000], ExponentialLoss(0.5, 0.003)),
        ([1e-3, 2e-3], 0, ExponentialLoss(1, 1)),
        ([1, 0], [5, 3], ExponentialLoss(1, 1)),
        ([1, 1], [5000, -800], QuadraticLoss(1)),
        ([300, 1000], [1000, 0], QuadraticLoss(0.5)),
        ([1000, 1], [1000, 0], QuadraticLoss(1)),
    ],
)
def test_large_and_unequal_members_in_float32(scale, mean, loss, key):
    case = GaussianPair(0.5, scale, mean)
    estimate = shortfall_allocation(case.model(), loss, key=key, n=2**18)
    assert estimate.allocation.dtype == estimate.covariance.dtype == jnp.float32
    assert_right(estimate, *case.exact(loss))
    assert estimate.risk_stderr < 0.02 * max(scale)


def test_sums_do_not_stall_on_a_long_run(key):
    case, loss = GaussianPair(-0.5, 1, 100), ExponentialLoss(1, 1)
    estimate = shortfall_allocation(case.model(), loss, key=key, n=2**24 + 2**22)
    assert_right(estimate, *case.exact(loss))
    assert estimate.risk_stderr < 4e-4
    assert 1 <= estimate.cost / (2**24 + 2**22) < 1.2


def test_a_rare_loss_that_the_first_draws_miss_does_not_overflow(key):
    model = pair("rare default", scale=[1000, 1])
    exact = np.log1p(stats.norm.sf(3.5) * np.expm1([600, 1])) + np.array([400, 0])
    assert_right(shortfall_allocation(model, ExponentialLoss(0, 1), key=key, n=2**20), exact)


def test_an_optimum_with_an_atom_on_a_kink(key):
    p = stats.norm.sf(1)
    chances = np.outer([1 - p, p], [1 - p, p]).ravel()
    exact = peers.solve(peers.quadratic(1), np.array([[0, 0], [0, 1], [3, 0], [3, 1.0]]), chances)
    assert abs(exact[1]) < 1e-4
    model = pair("default", scale=[3, 1])
    assert_right(shortfall_allocation(model, QuadraticLoss(1), key=key, n=2**18), exact)


@pytest.mark.parametrize(
    ("law", "scale", "loss", "status"),
    [
        ("exponential", 0.3, ExponentialLoss(0, 1), Status.OK),
        ("exponential", 1, ExponentialLoss(0, 1), Status.INFINITE_MOMENT),
        ("exponential", 10, ExponentialLoss(1, 1), Status.INFINITE_MOMENT),
        ("lognormal", 0.01, ExponentialLoss(1, 1), Status.INFINITE_MOMENT),
        ("lognormal", 1, ExponentialLoss(1, 1), Status.INFINITE_MOMENT),
        ("normal", 300, ExponentialLoss(1, 1), Status.INFINITE_MOMENT),
        ("exponential", 10, QuadraticLoss(1), Status.OK),
        ("rare default", 1000, QuadraticLoss(1), Status.FEW_TAIL_DRAWS),
        ("nan", 1, ExponentialLoss(1, 1), Status.NAN_LOSS),
        ("nan", 1, QuadraticLoss(1), Status.NAN_LOSS),
        ("infinite", 1, ExponentialLoss(1, 1), Status.INFINITE_LOSS),
    ],
)
def test_the_status_names_the_cause(law, scale, loss, status, key):
    estimate = shortfall_allocation(pair(law, scale=scale), loss, key=key, n=2**17)
    assert Status(int(estimate.status)) == status
    assert status.name.lower() in str(estimate)
    if status == Status.NAN_LOSS:
        assert np.isnan([*estimate.allocation, estimate.risk, estimate.risk_stderr]).all()
    elif status != Status.INFINITE_LOSS:
        assert np.isfinite(estimate.allocation).all()


def test_calls_repeat_and_compile_once(key):
    first = shortfall_allocation(pair(), ExponentialLoss(), key=key, n=N)
    again = shortfall_allocation(pair(), ExponentialLoss(), key=jax.random.PRNGKey(0), n=N)
    chex.assert_trees_all_equal(first, again)
    model, loss = pair(scale=0.5), ExponentialLoss(2, 0.3)
    with compilations() as names:
        other = shortfall_allocation(model, loss, key=key, n=1e6)
    assert other.risk != first.risk
    assert "_run" not in str(names)


def test_under_jit_and_vmap_in_float64_a_fault_stays_in_its_scenario(key):
    scales = np.array([0.5, 0.2, 0.3])

    @jax.jit
    @jax.vmap
    def run(weight, floor):
        loss = MixedLoss(lambda x: jnp.exp(x) - floor, weight)
        model = Model(lambda x: x, noise.Normal(scale=scales))
        return shortfall_allocation(model, loss, key=key, n=2**13)

    with enable_x64():
        result = run(jnp.array([0.0, 0.5, 1.0, 1.5, 0.5]), jnp.array([1.0, 1, 1, 1, 0]))
        assert result.risk.dtype == result.covariance.dtype == jnp.float64
        faults = [Status.NOT_UNIQUE, Status.NAN_LOSS, Status.NOT_CONVERGED]
        assert result.status.tolist() == [Status.OK, Status.OK, *faults]
        # With independent members, each construction gives the sum of the entropic risks.
        for i in (0, 1):
            assert_right(jax.tree.map(lambda x, i=i: x[i], result), scales**2 / 2)
        assert_within_errors(result.risk[2], np.sum(scales**2) / 2, result.risk_stderr[2])
        assert "[2, 0]" in str(result)
        with pytest.raises(jaxrisk.EstimateError, match=r"NOT_UNIQUE \(1 of 5, first at \[2\]\)"):
            result.check()


def test_the_dtype_follows_the_model(key):
    def risk(scale):
        model = Model(lambda x: scale * x, noise.CompoundPoisson(rate=[1, 2], dtype=jnp.float32))
        return shortfall_allocation(model, QuadraticLoss(0.5), key=key, n=N).risk

    with enable_x64():
        value, slope = jax.eval_shape(jax.value_and_grad(risk), jnp.float32(1))
    assert value.dtype == slope.dtype == jnp.float32


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": jnp.sum}, TypeError, "`model`"),
        ({"model": Model(jnp.diag, noise.Normal(2))}, ValueError, r"vector.*\(2, 2\)"),
        ({"model": Model(lambda x: {"a": x}, noise.Normal())}, TypeError, "hstack"),
        ({"loss_function": ExponentialLoss}, TypeError, "`loss_function`"),
        ({"loss_function": jnp.expm1}, ValueError, "SumOfLosses"),
        ({"loss_function": lambda x: max(x[0], 0)}, TypeError, "cannot trace `loss_function`"),
        ({"n": 10}, ValueError, "`n`.*256"),
        ({"key": 0}, TypeError, "`key`"),
        ({"block_size": 1000}, ValueError, "`block_size`"),
    ],
)
def test_bad_arguments_are_refused(change, error, message, key):
    good = {"model": pair(), "loss_function": ExponentialLoss(), "key": key, "n": N}
    with pytest.raises(error, match=message):
        shortfall_allocation(**good | change)
