"""States and parameters in tables reach a function by position or by label."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxrisk._core import TreeLabels, as_parameters, read_tree

NAMED = pd.Series({"vol": 2.0, "lev": 3.0, "T": 5.0})
TENORS = pd.Series([2.0, 3.0, 5.0], [1, 2, 10])


def value_of(function, params):
    arrays = as_parameters(params)
    return TreeLabels.of("params", params).run(lambda f: jax.jit(f)(arrays), function)


@pytest.mark.parametrize(
    ("params", "function", "expected"),
    [
        (NAMED, lambda p: p[1], 3),
        (NAMED, lambda p: jax.lax.exp(p)[0] * 0 + p.sum(), 10),
        (NAMED, lambda p: p["lev"] - p[0], 1),
        (NAMED, lambda p: p.vol * p.T, 10),
        (NAMED, lambda p: p[["T", "vol"]][0], 5),
        (NAMED, lambda p: p["vol"] + np.ones(3) @ p + jnp.sum(p) + (1 - p).min() + sum(p), 28),
        (NAMED, lambda p: jax.jit(lambda q: q["T"])(p), 5),
        ({"z": NAMED, "a": TENORS}, lambda p: next(iter(p.values()))["lev"] + p["a"][10], 8),
        (TENORS, lambda p: p[1] * p[10], 10),
        (TENORS, lambda p: p[0] + p[1], 5),
        (TENORS, lambda p: p.loc[1] + 10 * p.iloc[1], 32),
        (NAMED, lambda p: p.loc["lev"] + p.values[0], 5),
        (TENORS, lambda p: jnp.ones(3) @ p, 10),
        (NAMED.to_frame("long").assign(short=-1), lambda p: p["long"].sum(), 10),
    ],
)
def test_a_function_reads_by_position_or_by_label(params, function, expected):
    if isinstance(params, dict):
        found = TreeLabels.of("params", params).run(
            lambda f: f({name: x.to_numpy() for name, x in params.items()}), function
        )
    else:
        found = value_of(function, params)
    assert found == expected


def test_a_wrong_label_is_named_and_other_errors_pass():
    with pytest.raises(KeyError, match=r"'rate'.*'vol', 'lev'"):
        value_of(lambda p: p["rate"], NAMED)
    with pytest.raises(TypeError, match="reshape"):
        value_of(lambda p: p.reshape(2), NAMED)


def test_a_number_that_could_be_a_label_or_a_position_is_refused():
    with pytest.raises(ValueError, match=r"`row\[1\]` is ambiguous.*\(1, 2, 10\)"):
        value_of(lambda p: p[1] * p[2], TENORS)
    with pytest.raises(KeyError, match=r"`row\[30\]` is no position"):
        value_of(lambda p: p[30], TENORS)


def test_the_leaves_of_states_are_matched_by_row():
    states = {"z": NAMED, "a": NAMED[::-1].to_frame("x"), "m": [2, 3, 5]}
    arrays, (rows,), labels = read_tree("states", states, 1)
    assert list(arrays) == ["z", "a", "m"] and rows.texts() == ("vol", "lev", "T")
    assert [x.ravel().tolist() for x in arrays.values()] == [[2, 3, 5]] * 3
    assert labels.axes["a"][0].texts() == ("x",)
