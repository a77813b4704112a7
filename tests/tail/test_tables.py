"""Losses, weights, states and parameters in tables, through the public functions."""

from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxrisk
from jaxrisk import Model, capital, empirical_var_es, noise
from tests.truth import assert_within_errors, normal_var_es

X = np.arange(1000.0)
DAYS = pd.date_range("2024-01-01", periods=1000, tz="Europe/Paris", name="day")
UNIT_ES = normal_var_es(0.9, 0, 1)[1]


@pytest.mark.parametrize("losses", [pd.Series(X), xr.DataArray(X, {"draw": X.astype(int)})])
def test_weights_are_matched_by_label(losses):
    assert empirical_var_es(losses, 0.9, (losses + 1)[::-1]).var == 948


def test_a_table_of_weights_is_matched_by_row_and_column():
    losses, weights = pd.DataFrame({"a": X, "b": X}, DAYS), pd.DataFrame({"b": 1, "a": X + 1}, DAYS)
    assert empirical_var_es(losses, 0.9, weights[::-1]).var.tolist() == [948, 899]
    with pytest.raises(ValueError, match="`weights` cannot be matched to `losses` by its index"):
        empirical_var_es(losses, 0.9, weights["a"].shift(1, "D"))


def test_a_list_of_masked_arrays_keeps_its_masks():
    masked = np.ma.masked_greater(X, 899)
    assert empirical_var_es([masked] * 2, 0.9, axis=1, nan_policy="omit").var.tolist() == [809] * 2


def test_a_column_of_dates_beside_the_losses_is_refused_by_name():
    with pytest.raises(TypeError, match="column 'day' of `losses`"):
        empirical_var_es(pd.DataFrame({"loss": X}, DAYS).reset_index(), 0.9)


@pytest.mark.parametrize(
    "losses",
    [
        pl.Series(X).cast(pl.Decimal(12, 2)),
        pa.array(X).cast(pa.decimal128(12, 2)),
        pd.Series([*map(Decimal, X), pd.NA]),
        X.astype(">f8"),
        X.astype(np.longdouble),
        {"loss": X},
        pa.table({"loss": X}),
    ],
)
def test_any_dtype_gives_the_clean_figures(losses):
    estimate = empirical_var_es(losses, 0.9, nan_policy="omit")
    assert isinstance(estimate.es, jax.Array)
    assert (estimate.var.item(), estimate.es.item()) == (899, 949.5)


def test_the_other_axes_keep_their_labels():
    table = pd.DataFrame([X, 2 * X], DAYS[:2])
    frame = empirical_var_es(table, [0.5, 0.9], axis=1).to_frame()
    assert frame.loc[DAYS[1], "VaR"].tolist() == [998, 1798]
    assert "credit" in str(empirical_var_es(pl.DataFrame({"rates": X, "credit": X}), 0.9))


def scaled(scale):
    return Model(lambda x: scale * x, noise.Normal())


@pytest.mark.parametrize("scale", [lambda s: s[0] * s[1] ** 2, lambda s: s["vol"] * s.lev**2])
def test_a_table_of_states_is_read_by_position_or_by_name(scale, key):
    states = pd.DataFrame({"vol": [1.0, 2.0], "lev": [3, 1]}, DAYS[:2])
    estimate = jaxrisk.conditional_var_es(lambda s: scaled(scale(s)), states, 0.9, key=key, n=2**13)
    frame = estimate.to_frame()
    assert frame.index.equals(DAYS[:2])
    assert_within_errors(frame["ES"].to_numpy(), UNIT_ES * np.array([9, 2]), estimate.es_stderr)


def test_stored_states_of_a_capital_are_matched_and_their_dates_come_back(key):
    vol = pd.DataFrame(np.outer(np.arange(1.0, 17), [1, 2]), columns=DAYS[:2])
    states = {"vol": vol, "lev": (1 / vol * [1, 3]).iloc[::-1, ::-1]}

    def model_at(t, state):
        return scaled(state["vol"] * state["lev"])

    profile = capital.economic_capital(model_at, states, 0.9, times=[0, 1], key=key)
    assert_within_errors(profile.mean, UNIT_ES * np.array([1, 3]), profile.stderr)
    assert profile.to_frame().index.get_level_values("day").equals(DAYS[:2])
    with pytest.raises(ValueError, match="dates of `state_at`, on its second axis, must rise"):
        capital.economic_capital(model_at, states["lev"], 0.9, times=[0, 1], key=key)


def test_sensitivities_are_named_by_the_labels_of_a_series(key, tmp_path):
    def model_at(p):
        return Model(lambda x: p["sd"] * x + p["mean"], noise.Normal())

    params = pd.Series({"sd": 2.0, "mean": 1.0})
    greeks = jaxrisk.sensitivities(model_at, params, 0.9, key=key, n=2**14)
    jaxrisk.save(tmp_path / "greeks", greeks)
    frame = jaxrisk.load(tmp_path / "greeks").to_frame()
    assert frame.index.tolist() == ["sd", "mean"]
    assert_within_errors(frame.loc["sd", "dES"], UNIT_ES, greeks.es_stderr[0])
    inside = jaxrisk.sensitivities(lambda p: model_at(p["p"]), {"p": params}, 0.9, key=key, n=2**14)
    assert inside.to_frame().index.tolist() == ["p[sd]", "p[mean]"]


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame])
def test_resampled_rows_are_read_by_position_or_by_name(make, key):
    rows = noise.Resample(make({"z": X, "a": -X}))
    plain = Model(lambda row: row[0], noise.Resample(np.stack([X, -X], 1)))
    for loss in (lambda row: row[0], lambda row: row["z"]):
        np.testing.assert_array_equal(Model(loss, rows).sample(key, (5,)), plain.sample(key, (5,)))
    estimate = jaxrisk.var_es(Model(lambda row: row["z"], rows), 0.9, key=key, n=2**13)
    assert_within_errors(estimate.es, 949.5, estimate.es_stderr)
