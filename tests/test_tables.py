"""Results as text and as HTML. They are made by hand, so that no estimator is compiled."""

from xml.etree import ElementTree

import jax
import numpy as np
import pytest

from jaxrisk import Status, nested, tail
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


def test_a_traced_result_has_no_table():
    def look(estimate):
        assert estimate._repr_html_() is None and "f32[2]" in str(estimate)

    jax.eval_shape(look, estimate_of())
