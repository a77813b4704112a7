"""Files that earlier releases wrote. Never write them again: they stand for users' own.

The first release's runs took 2^16 draws of the models below, and the second's 2^14, with key 0.
The fits had 2,000 rows, in which the loss is the first column plus a standard normal.
"""

import functools
import json
import pathlib
import shutil
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import (
    Model,
    NestedModel,
    Result,
    Status,
    StorageError,
    learn,
    methods,
    noise,
    sa,
    tail,
)
from jaxrisk._core._storage._names import class_named
from tests.truth import assert_within_errors, normal_var_es

FILES = pathlib.Path(__file__).parents[1] / "files"
SAVED_DRAWS, MORE_DRAWS = 2**16, 2**14
NORMAL = Model(lambda z: z, noise.Normal())
SOBOL = Model(lambda z: z, noise.Sobol(noise.Normal()))
NESTED = NestedModel(lambda y, z: y + z, noise.Normal(), noise.Normal())
SHIFTS = np.array([0.0, 10.0], np.float32)

SAMPLER = Model.from_numpy_sampler(lambda rng, n: rng.standard_normal(n))
CHECKPOINTS = ["checkpoint-1", "checkpoint-2"]
# What the first release could also write from public values, though these files hold none.
OTHER_CLASSES = """
    Model nested.NestedModel sa.RobbinsMonro tail.Recursion systemic.LossOfSum systemic.MixedLoss
    systemic.SumOfLosses learn.Member learn.NetworkArrays learn.Record cases.ClearingHouse
    cases.CompoundPoissonSystem cases.GaussianPair cases.GaussianToy cases.InsuranceClaims
    cases.Market cases.NestedOption cases.NestedSwap cases.NigCall cases.OperationalLosses
    cases.OptionBook cases.ShortPut cases.SparkSpread cases.SwapBook cases.TradingDesk
"""


@functools.cache
def saved():
    return jaxrisk.load(FILES / "every-kind-1.jaxrisk")


def shifted(shift):
    return Model(lambda z: shift + z, noise.Normal())


def assert_holds(value, node, archive):
    """Each array and field of the manifest's `node` is in `value`, under the same name."""
    if not isinstance(node, dict):
        assert value == node
    elif node["is"] == "array":
        array = jax.random.key_data(value) if node["kind"] == "key" else value
        assert np.asarray(array).tobytes() == archive.read(f"arrays/{node['index']}")
    elif node["is"] == "record":
        for name, part in node["fields"].items():
            assert_holds(getattr(value, name), part, archive)
    elif node["is"] == "dict":
        for key, part in zip(node["keys"], node["values"], strict=True):
            assert_holds(value[key], part, archive)
    elif "items" in node:
        for item, part in zip(value, node["items"], strict=True):
            assert_holds(item, part, archive)


@pytest.mark.parametrize(
    "name", [path.stem for path in sorted(FILES.glob("*-*-[12].jaxrisk"))] + CHECKPOINTS
)
def test_a_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    path = FILES / f"{name}.jaxrisk"
    jaxrisk.save(tmp_path / "again", jaxrisk.load(path))
    with zipfile.ZipFile(path) as archive:
        root = json.loads(archive.read("jaxrisk.json"))["value"]
        assert_holds(jaxrisk.load(tmp_path / "again"), root, archive)


def test_every_other_name_still_stands_for_a_class():
    assert all(isinstance(class_named(name), type) for name in OTHER_CLASSES.split())


def test_every_result_prints_its_status():
    results = {name: x for name, x in saved()["results"].items() if name != "sa.run"}
    assert len(results) == 27
    for result in results.values():
        assert isinstance(result, Result)
        assert Status(int(np.ravel(result.status)[0])).name.lower() in str(result)


@pytest.mark.parametrize(
    ("name", "run"),
    [
        ("var_es", functools.partial(jaxrisk.var_es, NORMAL, 0.95)),
        ("var_es levels", functools.partial(jaxrisk.var_es, NORMAL, [0.9, 0.99])),
        ("var_es sobol", functools.partial(jaxrisk.var_es, SOBOL, 0.95)),
        (
            "conditional_var_es",
            functools.partial(jaxrisk.conditional_var_es, shifted, SHIFTS, 0.95),
        ),
        ("importance_var_es", functools.partial(jaxrisk.importance_var_es, NORMAL, 0.999)),
        ("nested_var_es", functools.partial(jaxrisk.nested_var_es, NESTED, 0.95, n_inner=16)),
        ("recursive_var_es", functools.partial(tail.recursive_var_es, NORMAL, 0.95)),
    ],
)
def test_a_state_resumes_and_its_draws_still_count(name, run, key):
    earlier = saved()["results"][name]
    estimate = run(key=key, n=MORE_DRAWS, state=earlier.state)
    scale = np.sqrt(1 + 1 / 16) if name == "nested_var_es" else 1
    shift = SHIFTS if name == "conditional_var_es" else 0
    var, es = (shift + scale * x for x in normal_var_es(np.asarray(earlier.alpha, float)))
    assert_within_errors(estimate.var, var, estimate.var_stderr)
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    np.testing.assert_array_equal(estimate.status, earlier.status)
    assert np.all(estimate.cost > earlier.cost)
    # The new draws alone would give twice the earlier error, or more.
    assert np.all(estimate.es_stderr < 1.3 * earlier.es_stderr)


def test_a_robbins_monro_state_resumes(key):
    kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay())
    earlier = saved()["results"]["sa.run"].state
    state = sa.run(kernel, earlier, noise.Normal(loc=3.0), key=key, n=MORE_DRAWS).state
    assert state.steps == SAVED_DRAWS + MORE_DRAWS
    assert_within_errors(state.average, 3, 1 / np.sqrt(SAVED_DRAWS + MORE_DRAWS))


def test_a_multilevel_plan_runs_again(key):
    estimate = jaxrisk.multilevel_var_es(NESTED, 0.95, key=key, plan=saved()["others"]["Plan"])
    assert_within_errors(estimate.es, normal_var_es(0.95)[1], estimate.es_stderr)
    assert estimate.es_stderr < 2 * saved()["results"]["multilevel_var_es"].es_stderr


def test_fits_forecast_as_they_did():
    x = saved()["states"]
    for name, figures in saved()["forecasts"].items():
        states = np.stack([x, x], 1) if name == "initial_margin" else x
        # Last layers hold weights of over 200, whose products round at 3e-5.
        np.testing.assert_allclose(saved()["results"][name].var_es(states, 0.9), figures, atol=1e-4)


def test_training_goes_on_from_a_fit(key):
    x, shock = np.split(np.random.default_rng(1).standard_normal((2000, 3), np.float32), [2], 1)
    start = saved()["results"]["fit_var_es"]
    fit = learn.fit_var_es(x, x[:, 0] + shock[:, 0], 0.9, key=key, start=start, epochs=1).check()
    assert np.sqrt(np.mean((fit.var(x) - x[:, 0] - stats.norm.ppf(0.9)) ** 2)) < 0.2


def test_noises_draw_their_laws(key):
    laws = {
        "Bernoulli": stats.bernoulli(0.25),
        "Exponential": stats.expon(scale=0.25),
        "Gamma": stats.gamma(3, scale=0.5),
        "LikelihoodRatio": stats.norm(1),
        "Normal": stats.norm(1, 2),
        "NormalInverseGaussian": stats.norminvgauss(10, 6, 1, 2),
        "Poisson": stats.poisson(7),
        "Resample": stats.randint(0, 10),
        "Sobol": stats.norm(1),
        "StudentT": stats.t(5),
        "Uniform": stats.uniform(1, 2),
    }
    moments = {name: law.stats() for name, law in laws.items()}
    # Rates of 2 and 3, with jumps of mean 2 and mean square 8.
    moments["CompoundPoisson"] = np.array([4, 6]), np.array([16, 24])
    noises, n = saved()["noises"], 2**12
    assert noises.keys() == {*moments, "Keys"}
    draws = jax.jit(lambda key: {name: noise.sample(x, key, (n,)) for name, x in noises.items()})(
        key
    )
    assert jnp.issubdtype(draws["Keys"].dtype, jax.dtypes.prng_key)
    for name, (mean, variance) in moments.items():
        values = np.asarray(draws[name], float)
        assert_within_errors(values.mean(0), mean, np.sqrt(variance / n))
        squares = (values - mean) ** 2
        assert_within_errors(squares.mean(0), variance, squares.std(0) / np.sqrt(n))


def test_a_checkpoint_is_refused_and_kept_and_its_draws_can_still_be_used(key, tmp_path):
    path = pathlib.Path(shutil.copy(FILES / "checkpoint-1.jaxrisk", tmp_path))
    with pytest.raises(StorageError, match=r"first release.*state=jaxrisk.load\(path\)"):
        jaxrisk.var_es(NORMAL, 0.95, key=key, n=SAVED_DRAWS, checkpoint=path)
    assert path.read_bytes() == (FILES / path.name).read_bytes()
    estimate = jaxrisk.var_es(NORMAL, 0.95, key=key, n=MORE_DRAWS, state=jaxrisk.load(path))
    assert MORE_DRAWS < estimate.cost <= MORE_DRAWS + SAVED_DRAWS
    assert_within_errors(estimate.check().es, normal_var_es(0.95)[1], estimate.es_stderr)
    with pytest.raises(ValueError, match="these levels"):
        jaxrisk.var_es(NORMAL, 0.9, key=key, state=jaxrisk.load(path))


@functools.cache
def second():
    return jaxrisk.load(FILES / "every-kind-2.jaxrisk")


def test_every_result_of_the_second_release_prints_its_status():
    for result in second()["results"].values():
        assert Status(int(np.ravel(result.status)[0])).name.lower() in str(result)


@pytest.mark.parametrize(
    ("name", "model", "method"),
    [
        ("var_es", NORMAL, None),
        ("sampler", SAMPLER, None),
        ("pricer importance", Model.from_numpy(lambda z: z, noise.Normal()), methods.Importance()),
        ("importance", NORMAL, methods.Importance()),
        ("nested", NESTED, methods.Nested(16)),
        ("regression", NESTED, methods.Regression()),
        ("multilevel", NESTED, methods.Multilevel()),
    ],
)
def test_a_state_of_the_second_release_goes_on(name, model, method, key):
    earlier = second()["results"][name]
    alpha = round(float(earlier.alpha), 6)
    estimate = jaxrisk.var_es(model, alpha, key=key, n=2**12, method=method, state=earlier.state)
    es = normal_var_es(alpha, sd=np.sqrt(1 + 1 / 16) if name == "nested" else 1)[1]
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    assert estimate.cost > earlier.cost and estimate.es_stderr < 1.3 * earlier.es_stderr


def test_a_summary_and_a_recursion_of_the_second_release_go_on(key):
    more = np.random.default_rng(1).standard_normal(MORE_DRAWS)
    state = second()["results"]["recursive"].state
    for estimate in (
        second()["others"]["Summary"].add(more).estimate(),
        tail.recursive_var_es(NORMAL, 0.95, key=key, n=MORE_DRAWS, state=state),
    ):
        assert estimate.cost == 2 * MORE_DRAWS
        assert_within_errors(estimate.es, normal_var_es(0.95)[1], estimate.es_stderr)


@pytest.mark.parametrize(
    ("name", "model"), [("checkpoint-2", NORMAL), ("host-checkpoint-2", SAMPLER)]
)
def test_the_draws_in_a_checkpoint_of_the_second_release_still_count(name, model, key, tmp_path):
    path = pathlib.Path(shutil.copy(FILES / f"{name}.jaxrisk", tmp_path))
    with pytest.raises(StorageError, match=r"state=jaxrisk.load\(path\)"):
        jaxrisk.var_es(model, 0.95, key=key, n=MORE_DRAWS, checkpoint=path)
    estimate = jaxrisk.var_es(model, 0.95, key=key, n=MORE_DRAWS, state=jaxrisk.load(path)).check()
    assert estimate.cost == 2 * MORE_DRAWS
    assert_within_errors(estimate.es, normal_var_es(0.95)[1], estimate.es_stderr)
