"""The one reader: every kind of table gives the clean array, and labels are matched."""

import datetime
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from jaxrisk._core import as_floats, read

HOLED = [1.0, np.nan, 3.0]
CLEAN = np.array([[1.0, 4.0], [2.0, 5.0], [3.0, 6.0]])
COLUMNS = {"vol": [1, 2, 3], "lev": [4.0, 5.0, 6.0]}
DECIMALS = [Decimal(1), None, Decimal("3.00")]
DAYS = pd.date_range("2024-03-30", periods=3)


@pytest.mark.parametrize(
    "column",
    [
        [1, None, 3],
        [1, np.ma.masked, 3],
        np.array(HOLED, ">f8"),
        np.array(HOLED, np.longdouble),
        np.ma.masked_equal([1, 2, 3], 2),
        np.ma.masked_array([Decimal(1), "n/a", 3], [0, 1, 0], object),
        pd.Series([Decimal(1), pd.NA, Decimal(3)]),
        *(pd.Series([1, None, 3], dtype=x) for x in ("Int64", "Float32", "int8[pyarrow]")),
        *(pd.Series(HOLED, dtype=x) for x in ("category", "Sparse[float]", object)),
        pd.Series(DECIMALS, dtype=pd.ArrowDtype(pa.decimal128(12, 2))),
        pd.array([1, None, 3]),
        pd.Index(HOLED),
        *(pl.Series([1, None, 3]).cast(x) for x in (pl.Decimal(12, 2), pl.UInt8, pl.Int128)),
        pa.array(DECIMALS),
        pa.array([1, None, 3]).dictionary_encode(),
        pa.chunked_array([[1], [None, 3]]),
        xr.DataArray(HOLED),
    ],
)
def test_a_column_of_any_dtype_is_its_numbers(column):
    values = read("x", column).values
    np.testing.assert_array_equal(values, HOLED)
    assert values.dtype in (np.float32, np.float64)


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        [{"vol": 1, "lev": 4}, {"lev": 5, "vol": 2}, pd.Series({"lev": 6, "vol": 3})],
        {"vol": pd.Series([1, 2, 3]), "lev": pd.Series([4, 5, 6])[::-1]},
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).astype({"vol": ">i4", "lev": object}),
        pd.DataFrame(COLUMNS).to_records(index=False),
        pl.DataFrame(COLUMNS).cast({"lev": pl.Decimal(12, 2)}),
        pl.LazyFrame(COLUMNS),
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        pa.Table.from_pandas(pd.DataFrame(COLUMNS, [7, 3, 9])),
        xr.DataArray(CLEAN, {"factor": ["vol", "lev"]}, ["day", "factor"]),
        xr.Dataset({name: ("day", column) for name, column in COLUMNS.items()}),
    ],
)
def test_a_table_of_any_library_is_the_clean_array_with_its_columns(table):
    found = read("x", table)
    np.testing.assert_array_equal(found.values, CLEAN)
    assert found.axes[1].texts() == ("vol", "lev")


def test_host_data_keeps_its_precision_and_jax_data_is_left_alone():
    assert read("x", pl.Series([1e9 + 0.25])).values[0] == 1e9 + 0.25
    assert read("x", pd.DataFrame(CLEAN, dtype="float32")).values.dtype == np.float32
    assert as_floats("x", [2**40]) == 2.0**40
    array = jnp.ones(2)
    assert read("x", array).values is array
    for holder in (lambda x: [[x, x]], lambda x: {"a": x[None], "b": [1]}):
        assert jax.eval_shape(lambda x, f=holder: as_floats("x", f(x)), 1.0).shape == (1, 2)


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "cells",
    [
        list(DAYS.to_pydatetime()),
        list(DAYS.tz_localize("UTC").to_pydatetime()),
        list(DAYS.date),
        [datetime.timedelta(1)] * 3,
        ["1", "2", "3"],
    ],
)
def test_a_column_of_dates_or_text_is_refused_by_name(make, cells):
    with pytest.raises(TypeError, match="column 'day' of `losses`"):
        read("losses", make({"pnl": [1.0, 2.0, 3.0], "day": cells}))


def test_ragged_columns_are_named():
    with pytest.raises(TypeError, match=r"`x\['b'\]` has shape \(1,\)"):
        read("x", {"a": [1, 2], "b": [1]})


@pytest.mark.parametrize(
    "days",
    [
        *(DAYS.as_unit(unit) for unit in ("s", "us", "ns")),
        pd.Series(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        list(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        list(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo").to_pydatetime()),
        list(DAYS.date),
        pl.Series(list(DAYS.date)),
        pa.array(DAYS.tz_localize("UTC").as_unit("ms")),
    ],
)
def test_dates_count_nanoseconds_in_any_unit_or_zone(days):
    found = read("x", days, dates=True)
    np.testing.assert_array_equal(found.values, (19812 + np.arange(3)) * 86400e9)
    assert np.all(found.time_kinds)


def series(labels):
    return pd.Series([1.0, 2.0, 3.0], labels)


PAIRS = pd.MultiIndex.from_arrays([[0, 0, 1], [0, 1, 0]], names=["path", "step"])
IN_LONDON = DAYS.tz_localize("Europe/London")


@pytest.mark.parametrize(
    ("wanted", "given"),
    [
        (series(None), series(None)[::-1]),
        (series(DAYS), series(DAYS.as_unit("s"))[::-1]),
        (series(IN_LONDON), series(IN_LONDON).tz_convert("Asia/Tokyo")[::-1]),
        (series(PAIRS), series(PAIRS).swaplevel().sort_index()),
        (series(list("aab")), series(list("aab"))),
        (series(list("abc")), {"c": 3, "a": 1, "b": 2}),
        (series(list("abc")), np.array([1, 2, 3])),
        (series(DAYS).to_xarray(), series(DAYS)[::-1]),
    ],
)
def test_inputs_are_matched_by_label(wanted, given):
    assert read("w", given).matched_to(read("x", wanted)).values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("wanted", "given", "message"),
    [
        (list("abc"), list("abd"), "only `w` has 'd', and only `x` has 'c'"),
        (list("aab"), list("aba"), "they repeat 'a'"),
        (list("aab"), list("abb"), "they repeat 'a', 'b'"),
        (DAYS, DAYS.shift(1), "only `w` has 2024-04-02"),
        (DAYS, DAYS.tz_localize("UTC"), r"only `w` has 2024-03-30 00:00:00\+00:00"),
        (DAYS, None, "only `w` has 0, 1, 2"),
        (PAIRS, None, "only `w` has 0, 1, 2"),
    ],
)
def test_labels_that_do_not_pair_off_are_refused(wanted, given, message):
    with pytest.raises(ValueError, match=f"`w` cannot be matched to `x` by its index.*{message}"):
        read("w", series(given)).matched_to(read("x", series(wanted)))


def test_xarray_is_matched_by_the_names_of_its_dimensions():
    square = xr.DataArray([[1, 2], [3, 4]], dims=["draw", "desk"])
    assert read("w", square.T).matched_to(read("x", square)).values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match=r"must run along \('draw',\)"):
        read("w", square[0]).matched_to(read("x", square), [0])
