"""Rows that are split over devices, and programs for accelerators."""

import functools
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

from jaxrisk import Model, learn, noise
from jaxrisk._engine import Rows, launched
from jaxrisk.learn._data._row_sharding import RowSharding, _filled
from jaxrisk.learn._data._rows import training_data
from jaxrisk.learn._data._sources import FreshRows, StoredRows, traced_simulator
from jaxrisk.learn._training._rounds import take_steps
from tests.learn.laws import (
    COEFFICIENTS,
    LEVELS,
    NEW,
    RECIPE,
    ROWS,
    X,
    Y,
    assert_learnt,
    curve,
    fit_one,
    simulate,
    six_devices,
    split,
    steps_in,
    watched_steps,
)

BY_LOSS = np.argsort(Y)
SORTED = X[BY_LOSS], Y[BY_LOSS]


@functools.cache
def on_six_devices():
    with watched_steps() as calls, jax.set_mesh(six_devices()):
        return fit_one(*map(split, SORTED)), calls[0]


def lowered(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments)
    return exported.mlir_module()


def test_rows_sorted_by_loss_are_learnt_where_they_lie():
    fit, (_, _, source, _, _) = on_six_devices()
    assert_learnt(fit.check().var_es(NEW), 0.95)
    z = source.parts["columns"][0]
    assert [shard.data.shape for shard in z.addressable_shards] == [(683, 3)] * 6


def test_a_step_has_one_exchange_and_lowers_for_accelerators():
    _, (kernel, state, source, key, budget) = on_six_devices()

    def steps(state, parts):
        return take_steps(kernel, state, source.holding(parts), key, budget)

    text = lowered(steps, state, source.parts)
    assert "callback" not in text
    assert re.findall(r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter)", text) == ["all_reduce"]
    weights = sum(x.size for x in jax.tree.leaves(state.weights))
    assert f"}}) : (tensor<{weights + 2}xf32>)" in text


def test_predictions_lower_for_accelerators_in_full_precision():
    fit = curve()
    text = lowered(lambda x: fit.var_es(x, 0.9), NEW)
    assert "callback" not in text
    assert set(re.findall(r"stablehlo.dot_general.*?(precision = \[.*?\]|$)", text, re.M)) == {
        "precision = [HIGHEST, HIGHEST]"
    }


def test_a_training_goes_on_with_another_number_of_devices(tmp_path):
    with pytest.raises(KeyboardInterrupt), watched_steps(stop_at=8) as before:
        fit_one(*map(split, SORTED), checkpoint=tmp_path / "run")
    with watched_steps() as after:
        fit = fit_one(*SORTED, checkpoint=tmp_path / "run")
    assert_learnt(fit.check().var_es(NEW), 0.95)
    assert int(fit.history.rows[-1]) == 132 * steps_in(before) + 128 * steps_in(after)


def test_devices_share_out_the_rows_and_a_simulator_gives_each_its_own(key):
    data = training_data(X, Y, LEVELS, key, six_devices())
    devices, order = data.layout
    numbers = devices.split(np.arange(ROWS, dtype=np.float32))
    scalings = data.inputs.scaling, data.layout.scaling(Y, data.dtype)
    stored = StoredRows.of(devices, (numbers,), order[500:])
    fresh = FreshRows(
        devices, (), traced_simulator(Model(simulate, noise.Normal(4)), key), *scalings
    )

    @launched
    def own(engine, parts, source, key):
        key = source.stream(key, engine.devices)
        rows, weight = source.holding(parts.tree)._draw_block(key, np.int32(0), 683)
        return Rows((rows[-1][None], weight), 6)

    def drawn(source):
        source = source.at(0, 0, 0)
        return map(np.asarray, devices.run(own, source.parts, source.holding(()), key))

    rows, weights = drawn(stored)
    assert np.array_equal(np.unique(rows), np.sort(order[500:]))
    assert np.all(rows // 683 == np.arange(6)[:, None])
    np.testing.assert_allclose(weights, [len(set(own)) / (ROWS - 500) for own in rows])
    losses, weights = drawn(fresh)
    assert np.abs(np.corrcoef(losses) - np.eye(6)).max() < 4 / np.sqrt(683)
    assert weights.sum() == pytest.approx(1)


def test_split_rows_are_scaled_as_those_on_the_host_even_by_a_rare_flag(key):
    x = np.column_stack([X[:, :2], 1e25 * (np.arange(ROWS) == ROWS - 1)]).astype(np.float32)
    spread = split(x, "a", "b", kind=AxisType.Auto)
    ours, hosts = (
        training_data(table, Y, LEVELS, key, None).inputs.scaling for table in (spread, x)
    )
    np.testing.assert_allclose(ours.spread, hosts.spread, rtol=1e-6)
    np.testing.assert_allclose(np.asarray(ours.spread)[2], 1e25 / np.sqrt(ROWS), rtol=1e-6)


@pytest.mark.parametrize("axes", [("a",), ("a", "b"), (None, "b")])
def test_no_device_gathers_a_table_to_share_it_out(axes):
    table = split(X, *axes, kind=AxisType.Auto)
    assert "all-gather" not in _filled.lower(table, 4098, table.sharding).compile().as_text()
    assert np.array_equal(
        RowSharding.of(None, table).split(table), X[np.arange(4098).clip(max=4095)]
    )


def test_a_published_method_on_a_mesh():
    fit = learn.two_step_var_es(*SORTED, 0.9, **RECIPE, mesh=six_devices(AxisType.Auto))
    assert_learnt(fit.check().var_es(NEW), 0.9, COEFFICIENTS)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_predictions_stay_split(kind):
    fit, states = on_six_devices()[0], np.tile(NEW, (9, 1))
    # More rows than are taken at once, and inside `jit` where the compiler has the choice.
    predict = jax.jit(lambda x: fit.var(x)) if kind == AxisType.Auto else fit.var
    var = predict(split(states, ("a", "b"), kind=kind))
    assert var.sharding.shard_shape(var.shape) == (768,)
    np.testing.assert_allclose(var, np.tile(fit.var(NEW), 9), atol=1e-5)


def test_bad_split_rows():
    x = X.copy()
    x[3000, 1] = np.inf
    with pytest.raises(ValueError, match="`x` is infinite at row 3000, column 1; 1 of"):
        fit_one(split(x), Y)
    with pytest.raises(ValueError, match="same devices, but are on 6 and 8"):
        fit_one(split(X), Y, mesh=jax.sharding.Mesh(jax.devices(), ("all",)))
