"""The references come from quadrature, or from 2e6 paths of a separate program."""

import jax
import numpy as np
import pytest

from examples import clearing_house
from jaxrisk import cases, noise, plot


@pytest.mark.usefixtures("standard_promotion")
def test_the_example_meets_the_references(tmp_path, capsys):
    path, names = tmp_path / "figure.png", ("no CVA terms", "explicit")
    results = clearing_house.main(16, 1024, levels=(0.85,), names=names, path=path)
    margin = results["no CVA terms"].check()
    assert abs(margin.value[0] - 54.41) < 4 * margin.stderr[0]
    plain, explicit = (results[name].profile for name in names)
    assert abs(plain.mean[0, 0] - 278.9) < 4 * plain.stderr[0, 0]
    assert np.all(plain.var == 0)
    # The two share their noise, so their difference is sharper than either.
    change = np.ravel(plain.es[:, 0] - explicit.es[:, 0])
    assert abs(change.mean() - (278.9 - 256)) < 4 * np.hypot(change.std(ddof=1) / 16**0.5, 1.3)
    assert "200.12" in capsys.readouterr().out and path.read_bytes().startswith(b"\x89PNG")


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


def test_the_plot_needs_a_profile():
    with pytest.raises(ValueError, match="`profile`"):
        plot.capital(None)
