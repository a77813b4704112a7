"""Results as text and as HTML. They are made by hand, so that no estimator is compiled."""

import datetime
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest

from jaxrisk import Status, load, nested, save, tail
from jaxrisk._core import Index
from tests.results import allocation_of, estimate_of, levels_of, stacked


def html_table(result):
    """Its rows of cells, and its notes. Parsing fails on markup that is not escaped."""
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    return [[cell.text for cell in row] for row in page.iter("tr")], [
        p.text for p in page.iter("p")
    ]


def sensitivities_of(name):
    slopes, stderrs = {name: np.float32([1, 2])}, {name: np.float32([0.1, 0.1])}
    estimate = estimate_of()
    return tail.Sensitivities(estimate.status, slopes, slopes, stderrs, stderrs, estimate)


@pytest.mark.parametrize(
    "make",
    [
        estimate_of,
        allocation_of,
        levels_of,
        lambda: sensitivities_of("spot"),
        lambda: nested.Plan(1000, [1, 0.5]),
    ],
)
def test_text_and_html_agree_and_a_batch_has_an_index(make):
    one, batch = make(), stacked(make(), 2)
    for result in (one, batch):
        rows, notes = html_table(result)
        assert str(result).split() == " ".join([*map(" ".join, rows), *notes]).split()
    (headings, *rows), (batch_headings, *batch_rows) = html_table(one)[0], html_table(batch)[0]
    assert batch_headings == ["index", *headings]
    assert [row[1:] for row in batch_rows] == 2 * rows
    assert batch_rows[-1][0].startswith("[1")


def test_figures_are_rounded_to_their_errors():
    rows, notes = html_table(estimate_of())
    assert rows[1] == ["0.9", "1.00", "[0.80, 1.20]", "2.00", "[1.61, 2.39]", "ok"]
    assert notes == []


def test_a_plan_shows_the_levels_that_it_uses():
    rows, notes = html_table(nested.Plan(1000, [1, 0.25], [1, 2]))
    assert rows[1:] == [["0", "8", "1", "1"], ["1", "16", "0.25", "2"]]
    assert notes == ["Outer draws: 1,000"]


def test_a_long_table_is_cut_but_names_its_faults():
    batch = stacked(estimate_of(), 15)
    batch.status[14, 1] = Status.HEAVY_TAIL
    rows, notes = html_table(batch)
    assert len(rows) == 21
    fault = f"HEAVY_TAIL (1 of 30, first at [14, 1]): {Status.HEAVY_TAIL.message}"
    assert notes == ["... and 10 more rows", fault]


def test_names_are_escaped():
    assert html_table(sensitivities_of("<b>P&L"))[0][1][1] == "<b>P&L"
    result = stacked(estimate_of(), 2)._labelled(Index(pd.Index(["US$", "HK$"], name="<i>")))
    assert [row[0] for row in html_table(result)[0]] == ["<i>", "US$", "US$", "HK$", "HK$"]
    assert "mathjax_ignore" in ElementTree.fromstring(result._repr_html_()).get("class")


def test_a_frame_has_every_row_and_every_digit():
    batch = stacked(estimate_of(), 15)
    batch.es[14, 1] = 4.123456
    frame = batch.to_frame()
    assert len(frame) == 30 and frame["alpha"].tolist() == [0.9, 0.99] * 15
    assert frame.loc[(14, 1), "ES"] == np.float32(4.123456)
    first = frame.iloc[0][["VaR", "VaR stderr", "VaR low", "VaR high"]]
    np.testing.assert_allclose(first.astype(float), [1, 0.1, 0.804, 1.196], rtol=1e-6)
    assert set(frame["status"]) == {"ok"}
    assert allocation_of().to_frame()["allocation"].to_dict() == {"total": 3, "0": 1, "1": 2}
    assert levels_of().to_frame()["outer draws"].to_dict() == {0: 40_000, 1: 20_000, 2: 500}


DAYS = pd.date_range("2024-10-26 01:30", periods=3, freq="24h", name="day")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["SPX", "BUND", "SPX"]),
        pd.Index([1, 2, 10], name="alpha"),
        pd.Index([0.5, 1.0, 2.5]),
        pd.Index(["a", 1, 2.5]),
        pd.Index(DAYS.date),
        pd.CategoricalIndex(["AAA", "B", "C"]),
        DAYS,
        DAYS.normalize().as_unit("s"),
        DAYS.as_unit("ns") + pd.Timedelta(1, "ns"),
        DAYS.tz_localize("UTC").tz_convert("Europe/London"),
        DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.DatetimeIndex(["2024-01-01", None, "2024-01-03"]),
        pd.MultiIndex.from_arrays([list("aab"), DAYS.tz_localize("Asia/Tokyo")]),
    ],
)
def test_labels_come_back_from_a_file(index, tmp_path):
    save(tmp_path / "result", stacked(estimate_of(), 3)._labelled(Index(index)))
    found = load(tmp_path / "result").to_frame().index[::2]
    for level in range(index.nlevels):
        ours, theirs = (x.get_level_values(level) for x in (found, index))
        assert list(map(repr, ours)) == list(map(repr, theirs))


def test_a_zone_from_dateutil_is_kept_by_name():
    days = DAYS.tz_localize("dateutil/Asia/Tokyo")
    found = stacked(estimate_of(), 3)._labelled(Index(days)).to_frame().index[::2]
    assert str(found.tz) == "Asia/Tokyo" and list(found) == list(days)


def test_labels_follow_their_figures_through_jit_vmap_and_slices():
    result = stacked(estimate_of(), 3)._labelled(Index(("a", "b", "c"), "column"))
    assert jax.jit(jax.vmap(lambda x: x))(result).to_frame().index.tolist() == list("aabbcc")
    assert jax.tree.map(lambda x: x[::-2], result).to_frame().index.tolist() == list("ccaa")
    assert jax.tree.map(lambda x: x[1], result).to_frame().index.tolist() == list("bb")


def test_a_traced_result_has_no_table():
    def look(estimate):
        assert estimate._repr_html_() is None and "f32[2]" in str(estimate)
        with pytest.raises(TypeError, match="traced"):
            estimate.to_frame()

    jax.eval_shape(look, estimate_of())
