"""Figures of results made by hand. Those of real runs are tested beside their estimators."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxrisk import Model, Status, capital, nested, noise, plot
from jaxrisk._core import Index
from tests.compilations import compiles_nothing
from tests.results import allocation_of, estimate_of, levels_of, stacked
from tests.truth import assert_within_errors

LOSSES = np.arange(100.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    return {line.get_label(): np.array(line.get_data()) for line in ax.lines}


def multilevel_of(**fields):
    estimate = estimate_of(kind=nested.MultilevelEstimate, levels=levels_of(**fields))
    return jax.tree.map(lambda x: x[0] if x.shape[:1] == (2,) else x, estimate)


def profile_of():
    """Three scenarios at two dates and two levels."""
    es = np.arange(12, dtype=np.float32).reshape(3, 2, 2)
    zeros, alpha = np.zeros((2, 2), np.float32), np.float32([[0.9, 0.99]] * 2)
    mean = zeros.astype(np.int32), alpha, zeros + 1, zeros, np.float32(1), es.mean(0), zeros, 2
    return capital.CapitalProfile(*mean, np.float32([0, 1]), es, es, es)


def test_the_tail_of_stored_losses_steps_at_each_atom():
    ax = plot.tail([0] * 6 + [1] * 3 + [5])
    assert ax.get_yscale() == "log" and ax.lines[0].get_drawstyle() == "steps-pre"
    np.testing.assert_allclose(drawn(ax)["10 losses"], [[0, 1, 5], [1, 0.4, 0.1]])


def test_the_tail_of_a_model_follows_its_law(key):
    ax = plot.tail(Model(lambda x: 2 * x, noise.Normal()), key=key, n=20_000)
    losses, chances = drawn(ax)["20,000 losses"][:, :-100:100]
    exact = stats.norm.sf(losses / 2)
    assert_within_errors(chances, exact, np.sqrt(exact * (1 - exact) / 20_000))


def test_more_draws_of_a_model_compile_nothing(key):
    model = Model(lambda x: 2 * x, noise.Normal())
    plot.tail(model, key=key, n=100)
    with compiles_nothing():
        plot.tail(model, key=key, n=50_000)


def test_the_tail_marks_an_estimate_and_its_faults():
    given = plt.subplots()[1]
    ax = plot.tail(LOSSES, estimate_of(status=(0, Status.HEAVY_TAIL)), ax=given)
    assert ax is given
    np.testing.assert_allclose(drawn(ax)["VaR 90%"][:, 1], [1, 0.1], rtol=1e-5)
    np.testing.assert_allclose(drawn(ax)["ES 99% (not ok)"][:, 1], [4, 0.01], rtol=1e-5)
    first_es = ax.collections[1].get_paths()[0].get_extents().intervalx
    np.testing.assert_allclose(first_es, [2 - 0.392, 2 + 0.392], atol=1e-4)


def test_the_allocation_and_its_intervals():
    ax = plot.allocation(allocation_of(), confidence=0.9, names=["bank", "fund"])
    assert [bar.get_height() for bar in ax.patches] == [1, 2]
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(ends, [[0.8355, 1.1645], [1.671, 2.329]], atol=1e-4)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["bank", "fund"]


def test_the_levels_show_the_sizes_of_the_corrections():
    ax = plot.levels(multilevel_of())
    np.testing.assert_allclose(drawn(ax)["ES"], [[16, 32], [0.4, 0.2]], rtol=1e-6)
    assert [label.get_text() for label in ax.child_axes[0].get_xticklabels()] == ["20k", "500"]


def test_the_capital_at_a_chosen_level():
    (bars,) = plot.capital(profile_of(), 0.99).containers
    assert bars.get_label() == "mean ES 99%" and list(bars.lines[0].get_ydata()) == [5, 7]


AWKWARD = ["US$ 5% / HK$ 3%", "_base"]


def assert_verbatim(ax, texts, expected):
    ax.figure.canvas.draw()
    assert [text.get_text() for text in texts] == expected
    assert not any(text.get_parse_math() for text in texts)


def test_names_stay_text_and_the_users_own_formulas_stay_formulas():
    ax = plt.subplots()[1]
    ax.plot([0, 1], label=r"$\alpha$")
    for name in AWKWARD:
        plot.allocation({name: allocation_of()}, names=AWKWARD, ax=ax)
    own, *ours = ax.get_legend().get_texts()
    assert_verbatim(ax, ours, [f"{name}, total 3" for name in AWKWARD])
    assert_verbatim(ax, ax.get_xticklabels(), AWKWARD)
    assert own.get_parse_math()


def test_the_tail_of_a_table_has_a_curve_for_each_column():
    table = pd.DataFrame({AWKWARD[1]: 2 * LOSSES, AWKWARD[0]: LOSSES})
    first = jax.tree.map(lambda x: x[0] if x.shape[:1] == (2,) else x, estimate_of())
    ax = plot.tail(table, stacked(first, 2)._labelled(Index(tuple(AWKWARD))))
    marks = [f"{name}: {figure} 90%" for name in AWKWARD for figure in ("ES", "VaR")]
    assert_verbatim(ax, ax.get_legend().get_texts(), AWKWARD + marks)
    assert [drawn(ax)[name][0, -1] for name in AWKWARD] == [99, 198]
    ax = plot.tail(table[AWKWARD[0]])
    assert_verbatim(ax, [ax.xaxis.label], AWKWARD[:1])


def test_the_capital_shows_the_labels_of_its_dates():
    ax = plot.capital(profile_of()._labelled(Index(tuple(AWKWARD))))
    assert_verbatim(ax, ax.get_xticklabels(), AWKWARD)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.tail(estimate_of()), "keeps no losses"),
        (lambda: plot.tail(Model(abs, noise.Normal())), "needs a `key`"),
        (lambda: plot.tail(np.ones((3, 2))), "one axis"),
        (lambda: plot.tail([1, np.nan]), "NaN"),
        (lambda: plot.tail(LOSSES, stacked(estimate_of(), 2)), "several scenarios"),
        (lambda: plot.tail(LOSSES, ax=plt.subplots(1, 2)[1]), "`ax`"),
        (lambda: plot.allocation(allocation_of(), names=["bank"]), "`names`"),
        (lambda: plot.allocation(stacked(allocation_of(), 2)), "one scenario"),
        (lambda: plot.allocation(estimate_of()), "must come from"),
        (lambda: plot.convergence(allocation_of()), "must come from"),
        (lambda: plot.levels(estimate_of()), "must come from"),
        (lambda: plot.levels(multilevel_of(outer=(9, 0, 0, 0))), "no corrections"),
        (lambda: plot.capital(None), "`profile`"),
        (lambda: plot.capital(profile_of(), 0.95), "holds the levels"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
