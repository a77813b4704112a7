"""Checkpoints, Ctrl-C and the progress bar."""

import functools
import re
import types

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxrisk import Checkpoint, StorageError, learn
from jaxrisk._engine import _monitor
from tests.learn.laws import LEVELS, RECIPE, X, Y, fit_one, six_devices, steps_in, watched_steps

SHORT = {"key": jax.random.key(0), "epochs": 1, "ensemble": 2}
CALLS = {
    "curve": functools.partial(learn.fit_var_es_curve, X, Y, LEVELS, **SHORT),
    "two steps": functools.partial(learn.two_step_var_es, X, Y, 0.9, es_method="network"),
    "joint": functools.partial(learn.joint_var_es, X, Y, 0.9),
    "levels": functools.partial(learn.multi_alpha_var_es, X, Y, LEVELS, knots=6),
}


class Killed(BaseException):
    """Leaves no chance to write."""


@pytest.mark.parametrize("name", CALLS)
def test_after_ctrl_c_the_same_call_goes_on_to_the_same_fit(name, tmp_path):
    call = functools.partial(CALLS[name], **{} if name == "curve" else RECIPE | {"epochs": 1})
    with watched_steps() as all_calls:
        whole = call()
    stop_at = 2 * len(all_calls) // 3
    with pytest.raises(KeyboardInterrupt), watched_steps(stop_at) as before:
        call(checkpoint=tmp_path / "run")
    with watched_steps() as after:
        fits = [call(checkpoint=tmp_path / "run") for _ in range(2)]
    assert steps_in(before) + steps_in(after) == steps_in(all_calls)
    assert eqx.tree_equal(*jax.device_get((whole, *fits)))


def test_a_kill_loses_one_interval_and_cutting_up_rounds_changes_nothing(tmp_path, monkeypatch):
    with watched_steps() as all_calls:
        whole = fit_one(X, Y, epochs=5)
    assert steps_in(all_calls) > len(all_calls)
    # The host now looks in after each step.
    monkeypatch.setattr(_monitor, "_MOST_GROWTH", 1)
    with pytest.raises(Killed), watched_steps(5, Killed):
        fit_one(X, Y, epochs=5, checkpoint=Checkpoint(tmp_path / "run", every=0))
    with watched_steps() as after:
        fit = fit_one(X, Y, epochs=5, checkpoint=tmp_path / "run")
    assert steps_in(after) == len(after) == steps_in(all_calls) - 5
    assert eqx.tree_equal(*jax.device_get((whole, fit)))


def test_a_file_from_another_call_is_refused(tmp_path):
    options = {"x": X, "y": Y, "epochs": 1, "checkpoint": tmp_path / "run"}
    with pytest.raises(TypeError, match="no weights"):
        fit_one(**options, network=np.tanh)
    fit_one(**options)
    other = np.where(np.arange(len(Y)) == 7, 0, Y)
    for change in ({"y": other}, {"alpha": 0.9}, {"key": jax.random.key(1)}, {"epochs": 2}):
        with pytest.raises(StorageError, match="another model, level, key"):
            fit_one(**options | change)
    with pytest.raises(StorageError, match="from `fit_var_es`"):
        CALLS["curve"](checkpoint=tmp_path / "run")


def test_a_bad_path_fails_before_training_and_only_the_first_host_writes(tmp_path, monkeypatch):
    with pytest.raises(OSError, match="folder does not exist"), watched_steps(0, Killed):
        fit_one(X, Y, checkpoint=tmp_path / "missing" / "run")
    monkeypatch.setattr(_monitor, "jax", types.SimpleNamespace(process_index=lambda: 1))
    with pytest.raises(KeyboardInterrupt), watched_steps(0):
        fit_one(X, Y, checkpoint=tmp_path / "run", mesh=six_devices())
    assert list(tmp_path.iterdir()) == []


def test_one_bar_shows_the_held_out_score_and_the_time_left(capsys):
    fit = CALLS["curve"](progress=True)
    (bar,) = capsys.readouterr().err.strip().split("\n")
    score = re.findall(r"100%.*<00:00, held-out score ([\d.]+)", bar)[-1]
    assert float(score) == pytest.approx(np.asarray(fit.history.held_out_score)[-1], rel=1e-4)
