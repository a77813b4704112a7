"""The references come from quadrature, or from 2e6 paths of a separate program."""

import jax
import numpy as np
import pytest

from jaxrisk import cases, noise
from tests.notebooks import run_notebook


@pytest.mark.slow
@pytest.mark.usefixtures("standard_promotion")
def test_the_notebook_meets_the_references(tmp_path):
    run = run_notebook("economic_capital", tmp_path, figures=2)
    results = run.results
    margin = results["(a) no CVA terms"]
    assert abs(margin.value[0] - 54.41) < 4 * margin.stderr[0]
    plain, explicit = (results[name].profile for name in ("(a) no CVA terms", "(b) explicit"))
    assert abs(plain.mean[0, 0] - 278.9) < 4 * plain.stderr[0, 0]
    assert np.all(plain.var[..., 0] == 0)
    # The two share their noise, so their difference is sharper than either.
    change = np.asarray(plain.es[:, 0, 0] - explicit.es[:, 0, 0])
    assert abs(change.mean() - (278.9 - 256)) < 4 * np.hypot(
        change.std(ddof=1) / len(change) ** 0.5, 1.3
    )
    # The chains of the three ways to find the CVA are noisy, but have one mean.
    explicit, *others = (run.kva(run.processes[name, 1024]) for name in list(run.VARIANTS)[1:])
    for other in others:
        assert abs(np.mean(other - explicit)) < 4 * np.std(other - explicit, ddof=1) / 8**0.5


def test_the_printed_kvas_with_cva_terms_lie_below_a_floor(key):
    """Next year's CVA is never negative, so the CVA terms lower the ES by at most today's."""
    house, times, n = cases.ClearingHouse(), np.arange(0, 5, 0.5, dtype=np.float32), 2**14

    def cva(key, t):
        return house.cva(t, house.state_at(key, t))

    cvas = jax.jit(jax.vmap(jax.vmap(cva, (None, 0)), (0, None)))(jax.random.split(key, n), times)
    floors = 54.41 - np.asarray(cvas) @ (0.1 * 0.5 * np.exp(-0.12 * times))
    assert abs(floors.mean() - 38.2) < 4 * floors.std() / n**0.5 + 0.05
    assert floors.mean() > max(23.57, 25.08, 28.76)


def test_simulated_cvas_average_to_the_explicit_one(key):
    n = 2**13

    @jax.jit
    def simulate(t, delay):
        house = cases.ClearingHouse(booking_delay=delay)
        market = house.state_at(key, t)
        model = house.nested_model_at(t, market)
        years, z = noise.sample((model.outer, model.inner), key, (n,))
        later = model.realised(years) + model.discount * jax.vmap(model.cashflow)(years, z)
        return house.cva(t, market), jax.vmap(model.present.loss)(z), later

    assert simulate(0.0, 0.0)[0] == pytest.approx(102.35, abs=0.01)
    for t, delay in ((0.0, 0.0), (2.5, 0.25), (4.25, 0.0)):
        cva, *simulated = map(np.asarray, simulate(t, delay))
        for flows in simulated:
            assert abs(flows.mean() - cva) < 4 * flows.std() / n**0.5
