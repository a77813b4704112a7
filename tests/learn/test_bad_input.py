"""Each error names its cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

from jaxrisk import learn
from tests.learn.laws import LEVELS, NEW, X, Y, curve

KEY = jax.random.key(0)


def spoilt(array, cell, value):
    array = array.copy()
    array[cell] = value
    return array


@pytest.mark.parametrize(
    ("learner", "alpha"),
    [
        (learn.fit_var_es, 0.99),
        (learn.fit_var_es_curve, LEVELS),
        (learn.two_step_var_es, 0.99),
        (learn.joint_var_es, 0.99),
        (learn.multi_alpha_var_es, LEVELS),
    ],
)
def test_bad_rows(learner, alpha):
    for x, y, message in [
        (X, Y[:-1], "4,096 rows but `y` has 4,095"),
        (spoilt(X, (17, 2), np.nan), Y, "`x` is NaN at row 17, column 2"),
        (pd.DataFrame(spoilt(X, (5, 1), np.inf), columns=[*"abc"]), Y, r"row 5, column 1 \('b'\)"),
        (X, spoilt(Y, 9, -np.inf), "`y` is infinite at row 9"),
        (X[:200], Y[:200], "200 rows are too few for the level 0.99.*at least 300"),
        (X[:0], Y[:0], "0 rows are too few"),
        (X[:, :, None], Y, r"shape \(rows, columns\)"),
        (X, X, "one loss for each row"),
        (X.astype(float) * 1e40, Y, "overflow float32"),
    ]:
        with pytest.raises(ValueError, match=message):
            learner(x, y, alpha, key=KEY)
    with pytest.raises(TypeError, match="column 'desk'"):
        learner(pd.DataFrame({"size": Y, "desk": "rates"}), Y, alpha, key=KEY)
    with pytest.raises(TypeError, match="`key`"):
        learner(X, Y, alpha, key=0)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.eval_shape(lambda x: learner(x, Y, alpha, key=KEY), X)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"alpha": 97.5}, ValueError, "0.975"),
        ({"alpha": [0.9, 0.99]}, ValueError, "fit_var_es_curve"),
        ({"y": None}, TypeError, "`y` is missing"),
        ({"n": 10**6}, ValueError, "`n` counts"),
        ({"epochs": 0}, ValueError, "`epochs`"),
        ({"optimizer": optax.adam}, TypeError, "`optimizer`"),
        ({"mesh": jax.devices}, TypeError, "`mesh`"),
        ({"progress": "yes"}, TypeError, "`progress`"),
        ({"checkpoint": True}, TypeError, "`checkpoint`"),
        ({"start": 1}, TypeError, "`start`"),
        ({"network": jnp.tanh}, TypeError, "no weights"),
        ({"network": eqx.nn.Linear(5, 2, key=KEY)}, ValueError, r"one row, of shape \(3,\)"),
        ({"x": lambda key: (1.0, 2.0)}, TypeError, "`y` must be left out"),
        ({"x": jax.random.normal, "y": None}, TypeError, r"pair \(state, loss\)"),
        ({"x": lambda key: (X, Y), "y": None}, ValueError, "one row"),
        ({"x": lambda key: (1.0, jnp.nan), "y": None}, ValueError, "`y` is NaN"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        learn.fit_var_es(**{"x": X, "y": Y, "alpha": 0.95, "key": KEY} | options)


@pytest.mark.parametrize("levels", [0.9, (0.99, 0.9), (0.9, 0.95, 0.99), (0.9, 1.0)])
def test_bad_ranges(levels):
    with pytest.raises(ValueError, match="`alpha`"):
        learn.fit_var_es_curve(X, Y, levels, key=KEY)


def test_bad_predictions():
    for x, alpha, error, message in [
        (NEW, 0.995, ValueError, "0.995 is outside the fitted range, 0.8 to 0.99"),
        (NEW, [0.9, 0.5], ValueError, "0.5 is outside"),
        (NEW, None, TypeError, "Pass `alpha`"),
        (NEW[:, :2], 0.9, ValueError, "2 columns.*trained on 3"),
        (spoilt(NEW, (3, 0), np.nan), 0.9, ValueError, "row 3, column 0"),
    ]:
        with pytest.raises(error, match=message):
            curve().var(x, alpha)
    with pytest.raises(ValueError, match="2 columns, but `start` was trained on 3"):
        learn.fit_var_es(X[:, :2], Y, 0.9, key=KEY, start=curve())
