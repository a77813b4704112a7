"""The references come from quadrature, or from 2e6 paths of a separate program."""

import jax
import numpy as np
import pytest

from jaxrisk import cases, noise
from tests.notebooks import run_notebook


@pytest.mark.usefixtures("standard_promotion")
def test_the_notebook_meets_the_references(tmp_path, capsys):
    results = run_notebook("economic_capital", tmp_path).results
    margin = results["no CVA terms"].check()
    assert abs(margin.value[0] - 54.41) < 4 * margin.stderr[0]
    plain, explicit = (results[name].profile for name in ("no CVA terms", "explicit"))
    assert abs(plain.mean[0, 0] - 278.9) < 4 * plain.stderr[0, 0]
    assert np.all(plain.var == 0)
    # The two share their noise, so their difference is sharper than either.
    change = np.ravel(plain.es[:, 0] - explicit.es[:, 0])
    assert abs(change.mean() - (278.9 - 256)) < 4 * np.hypot(change.std(ddof=1) / 16**0.5, 1.3)
    assert "200.12" in capsys.readouterr().out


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
