"""`save` and `load`."""

import collections
import errno
import functools
import json
import os
import pathlib
import pickle
import tracemalloc
import zipfile

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk
from jaxrisk import History, Model, Status, StorageError, cases, load, noise, sa, save
from jaxrisk._core import enable_x64
from jaxrisk._core._storage._names import name_of, our_classes

FILES = pathlib.Path(__file__).parents[1] / "files"
MODEL = Model(jnp.exp, noise.Normal())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "value.jaxrisk"


def through(path, value, **options):
    save(path, value)
    return load(path, **options)


def assert_same(loaded, value):
    assert jax.tree.structure(loaded) == jax.tree.structure(value)
    for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(value), strict=True):
        assert type(new) is type(old)
        if isinstance(old, jax.Array):
            assert jax.typeof(new) == jax.typeof(old)
            if jnp.issubdtype(old.dtype, jax.dtypes.prng_key):
                new, old = jax.random.key_data(new), jax.random.key_data(old)
        assert np.asarray(new).dtype == np.asarray(old).dtype
        assert np.asarray(new).tobytes() == np.asarray(old).tobytes()


def edit_manifest(path, edit, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["jaxrisk.json"])
    edit(manifest)
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in (members | {"jaxrisk.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


def test_arrays_keys_and_modules_come_back_as_they_were(path):
    value = {
        "jax": [jnp.ones((2, 0)), jnp.asarray(1.5), jnp.int32(3), jnp.ones(2, jnp.bfloat16)],
        "numpy": (np.arange(6.0).reshape(2, 3).T, np.float32(np.nan), np.array(True)),
        "keys": (jax.random.key(1), jax.random.split(jax.random.key(1, impl="rbg"))),
        "legacy key": jax.random.PRNGKey(1),
        "modules": (History(7, "linear"), noise.Normal((2, 3)), cases.ShortPut(strike=90.0)),
        "others": {1: Status.HEAVY_TAIL, 2: jax.tree.structure({"a": (1, None)}), 3: 1 + 2j},
    }
    loaded = through(path, value)
    assert loaded["others"] == value["others"]
    del loaded["others"][2], value["others"][2]
    assert_same(loaded, value)


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
        lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
        max_leaves=8,
    )
)
def test_plain_values_come_back(tmp_path_factory, value):
    assert repr(through(tmp_path_factory.getbasetemp() / "plain", value)) == repr(value)


def test_an_estimate_comes_back_and_its_run_goes_on(path, key):
    estimate = jaxrisk.var_es(MODEL, 0.9, key=key, n=2**12, history=History(3))
    loaded = through(path, estimate)
    assert_same(loaded, estimate)
    assert str(loaded) == str(estimate)
    resumed = (
        jaxrisk.var_es(MODEL, 0.9, key=key, n=2**12, state=x.state) for x in (loaded, estimate)
    )
    chex.assert_trees_all_equal(*resumed)


def test_the_state_and_the_result_of_importance_sampling_can_be_saved(path, key):
    shapes = jax.eval_shape(lambda: jaxrisk.importance_var_es(MODEL, 0.99, key=key, n=2**14))
    estimate = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
    assert_same(through(path, estimate), estimate)


def test_a_file_of_format_1_still_opens():
    """Never write this file again: it stands for those on users' disks."""
    saved = load(FILES / "format-1.jaxrisk")
    var, es = saved["fit"].var_es(saved["x"], 0.95)
    np.testing.assert_allclose([var, es], [saved["var"], saved["es"]], rtol=1e-5)
    assert "ES 95% interval" in str(saved["estimate"].check())
    assert saved["estimate"].history.draws.shape == (3,)


def test_each_class_has_a_name_of_its_own_with_no_private_module_in_it():
    names = collections.Counter(map(name_of, set(our_classes())))
    assert [name for name, count in names.items() if count > 1] == []
    assert {"tail.TailEstimate", "RunningSum", "learn.Fit", "Status"} <= names.keys()


def test_foreign_objects_take_their_structure_from_like(path, key):
    trained, blank = (eqx.nn.MLP(2, 3, 4, 1, jnp.tanh, key=k) for k in jax.random.split(key))
    state = sa.RobbinsMonro(None, optimizer=optax.adam(0.1)).init(jnp.ones(2))
    value = {"network": trained, "again": [trained], "state": state}
    for like in (value | {"network": blank, "again": [blank]}, (blank, state.optimizer)):
        assert eqx.tree_equal(through(path, value, like=like), value)
    with pytest.raises(StorageError, match=r"value\['network'\]` is a `MLP`.*`like=`"):
        load(path)
    with pytest.raises(StorageError, match=r"layers.0.weight of shape \(4, 2\).*shape \(5, 2\)"):
        load(path, like=eqx.nn.MLP(2, 3, 5, 1, key=key))


def test_like_must_leave_no_doubt(path):
    value = [lambda x: x, lambda x: -x]
    assert through(path, value, like=value) == value
    with pytest.raises(StorageError, match="several parts"):
        load(path, like={"a": value[0], "b": value[1]})


@pytest.mark.parametrize(
    ("value", "message"),
    [({"a": [{1}]}, r"value\['a'\]\[0\]` is a set"), (np.array(["a"]), "plain array of numbers")],
)
def test_what_cannot_be_saved_is_named(path, value, message):
    with pytest.raises(TypeError, match=message):
        save(path, value)
    assert not path.exists()


def test_misplaced_calls_are_refused(path):
    with pytest.raises(TypeError, match="traced"):
        jax.eval_shape(lambda x: save(path, x), 1.0)
    with pytest.raises(TypeError, match=r"save\(path, value\)"):
        save(History(), path)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        save(path / "below", 1)
    with pytest.raises(IsADirectoryError):
        save(path.parent, 1)


def test_float64_is_never_rounded_in_silence(path):
    with enable_x64():
        assert through(path, jnp.ones(2)).dtype == jnp.float64
    with pytest.raises(StorageError, match="jax_enable_x64"):
        load(path)


def test_a_file_cut_anywhere_or_changed_in_its_data_is_refused(path):
    save(path, np.full(20, 7, np.uint8))
    whole = path.read_bytes()
    for data in [*(whole[:end] for end in range(len(whole))), whole.replace(b"\7\7\7", b"\7\0\7")]:
        path.write_bytes(data)
        with pytest.raises(StorageError, match="cut off or damaged"):
            load(path)


def compressed(path):
    save(path, np.zeros(2**24, np.uint8))
    edit_manifest(path, lambda manifest: None, zipfile.ZIP_DEFLATED)


def one_array_many_times(path):
    save(path, [np.zeros(2**16, np.uint8)])
    edit_manifest(path, lambda m: m["value"].update(items=m["value"]["items"] * 300))


def a_member_longer_than_the_file(path):
    save(path, np.zeros(8, np.uint8))
    with zipfile.ZipFile(path, "a") as archive:
        member = archive.getinfo("arrays/0")
        member.file_size = member.compress_size = 2**30
        archive.writestr("more", b"")


def a_long_key_above_deep_lists(path):
    save(path, {"k" * 2**17: functools.reduce(lambda x, _: [x], range(150), abs)})


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (compressed, "compressed members"),
        (one_array_many_times, "damaged"),
        (a_member_longer_than_the_file, "more bytes than it has"),
        (a_long_key_above_deep_lists, "`like=`"),
    ],
)
def test_a_small_file_takes_little_memory(path, write, message):
    write(path)
    assert path.stat().st_size < 2**18
    tracemalloc.start()
    try:
        with pytest.raises(StorageError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def test_a_foreign_file_is_refused(path):
    with path.open("wb") as file:
        np.savez(file, x=np.ones(3))
    for data in (path.read_bytes(), pickle.dumps([1, 2]), b"date,loss\n"):
        path.write_bytes(data)
        with pytest.raises(StorageError, match=r"value\.jaxrisk: it is not a jaxrisk file"):
            load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.update(version=2), "version 2, newer.*Upgrade"),
        (lambda m: m["value"]["fields"].update(colour=1), "field `colour`.*Upgrade"),
        (lambda m: m["value"].update({"class": "sa.Future"}), "`sa.Future`.*Upgrade"),
        (lambda m: m["value"].update({"class": "pathlib.Path"}), "does not know"),
    ],
)
def test_a_newer_file_is_refused(path, edit, message):
    save(path, sa.PowerDecay())
    edit_manifest(path, edit)
    with pytest.raises(StorageError, match=message):
        load(path)


def test_a_field_that_an_older_file_lacks_takes_its_default(path):
    save(path, sa.PowerDecay(2.0, 0.5, 9.0))
    edit_manifest(path, lambda m: m["value"]["fields"].pop("offset"))
    assert load(path) == sa.PowerDecay(2.0, 0.5)


@pytest.mark.parametrize(
    ("fault", "message"),
    [(OSError(errno.ENOSPC, "No space"), "disk is full"), (KeyboardInterrupt("stop"), "stop")],
)
def test_a_failed_write_leaves_the_last_good_file(path, monkeypatch, fault, message):
    def fail(descriptor):
        raise fault

    save(path, "good")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault), match=message):
        save(path, "lost")
    assert load(path) == "good"
    assert list(path.parent.iterdir()) == [path]


def test_saving_through_a_link_keeps_the_link_and_the_permissions(path):
    save(path, 1)
    path.chmod(0o600)
    link = path.with_name("latest")
    link.symlink_to(path)
    save(link, 2)
    assert (link.is_symlink(), load(path), path.stat().st_mode & 0o777) == (True, 2, 0o600)
