"""Features, targets and forecasts in tables. The fits share the programs of `laws.curve`."""

import dataclasses
import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxrisk import learn, load, plot, save
from tests.learn.laws import NEW, X, Y, assert_learnt, exact, fit_one, rows

NAMES = ["day", "US$ 5% / HK$ 3%", "_idle"]


def frame_of(x, unit="ns"):
    """The first column is a date, and the second is far from zero for its spread."""
    seconds = np.round(1e7 * x[:, 0].astype(float)).astype(int) + 1_700_000_000
    days = seconds.astype("datetime64[s]").astype(f"datetime64[{unit}]")
    return pd.DataFrame(dict(zip(NAMES, [days, 1e9 + x[:, 1].astype(float), x[:, 2]], strict=True)))


@functools.cache
def fitted():
    return fit_one(frame_of(X), pd.Series(Y)[::-1])


def test_targets_are_matched_by_label_and_wide_columns_keep_their_digits():
    assert_learnt(fitted().check().var_es(frame_of(NEW)), 0.95)


@pytest.mark.parametrize("make", [pa.Table.from_pandas, pl.from_pandas, lambda x: dict(x.items())])
def test_other_tables_train_and_answer_alike(make):
    fit, asked = fit_one(make(frame_of(X, "ms")), pa.array(Y)), frame_of(NEW, "us")[NAMES[::-1]]
    np.testing.assert_allclose(fit.var(make(asked)), fitted().var(frame_of(NEW)), atol=1e-4)


def test_one_row_is_matched_by_name():
    row = frame_of(NEW).iloc[3][::-1]
    expected = fitted().var(frame_of(NEW))[3]
    np.testing.assert_allclose([fitted().var(row), fitted().var(dict(row))], expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"columns.*'date'.*trained on.*'day'"):
        fitted().var(row.rename({"day": "date"}))


def test_dates_mean_the_same_in_any_unit_and_zone_and_in_a_file(tmp_path):
    save(tmp_path / "fit", fitted())
    asked = frame_of(NEW, "us")
    asked["day"] = asked["day"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    np.testing.assert_array_equal(load(tmp_path / "fit").var(asked), fitted().var(frame_of(NEW)))
    with pytest.raises(TypeError, match=r"column 'day' of `x` holds numbers.*trained on dates"):
        fitted().var(asked.astype({"day": "int64"}))


def test_an_older_fit_takes_dates_in_the_unit_that_it_was_trained_in():
    fit = fit_one(frame_of(X, "us").astype({"day": "int64"}), Y)
    older = dataclasses.replace(fit, _inputs=dataclasses.replace(fit._inputs, time_columns=None))
    expected = fit.var(frame_of(NEW, "us").astype({"day": "int64"}))
    np.testing.assert_allclose(older.var(frame_of(NEW, "s")), expected, atol=1e-5)


def test_a_warm_start_takes_its_columns_in_any_order():
    orders = NAMES, NAMES[::-1]
    first, second = (fit_one(frame_of(X)[names], Y, start=fitted()) for names in orders)
    np.testing.assert_array_equal(first.var(frame_of(NEW)), second.var(frame_of(NEW)))


def dated_forecasts():
    x, y, _ = rows(2)
    days = pd.date_range("2010-01-01", periods=len(y), tz="Europe/London")
    return [pd.Series(column, days) for column in (*exact(x, 0.99), y)]


def test_a_backtest_is_matched_by_date_and_runs_in_the_order_of_time():
    var, es, y = dated_forecasts()
    clean = learn.backtest((var.to_numpy(), es.to_numpy()), None, y.to_numpy(), 0.99)
    mixed = learn.backtest((var.sort_values(), es), None, y[::-1], 0.99)
    assert jax.tree.leaves(mixed) == jax.tree.leaves(clean)
    assert mixed.to_frame()["exceedances"].item() == np.sum(y > var)
    with pytest.raises(
        ValueError, match=r"`y` cannot be matched to `var` by its index.*2010-01-01"
    ):
        learn.backtest((var[:-1], es[:-1]), None, y[1:], 0.99)


def test_forecasts_may_be_functions_of_a_table_with_text():
    var, es, y = dated_forecasts()
    x = pd.DataFrame({"desk": "rates", "var": var, "es": es})
    pair = (lambda x: x["var"].to_numpy(), lambda x: x["es"])
    assert learn.backtest(pair, x, y[::-1], 0.99).exceedances == np.sum(y > var)


def test_scores_are_matched_by_label_and_subtract_before_they_round():
    y, var = 1e9 + pd.Series([3.0, 0.0]), 1e9 + pd.Series([1.0, 2.0])[::-1]
    assert learn.es_score(y, var, var + 1, 0.5).tolist() == [9, 1]


def test_bands_show_dates_and_names_as_they_are():
    x, y = frame_of(X), pd.Series(Y, name="P$L in $m")
    ax = plot.bands(fitted(), x, y[::-1])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), x["day"])
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), Y)
    ax = plot.bands(fitted(), x, y, column=NAMES[1])
    ax.figure.canvas.draw()
    assert ax.get_xlabel().startswith(NAMES[1]) and not ax.yaxis.label.get_parse_math()
    plt.close("all")
