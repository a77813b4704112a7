"""One call, one answer: the same draws give the same figures and status, however they are read."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import Model, Status, empirical_var_es, exceedance, measures, noise, risk, var_es
from tests.truth import mesh_of

pytestmark = pytest.mark.slow

ALPHA, THRESHOLD, N = 0.95, 1.3, 2**14
NOISE = noise.Normal(), noise.StudentT(df=4.0)
# Each is a function of a normal and a Student t(4), and has the status that goes with it.
LOSSES = {
    "normal": (lambda xp, z, t: z, Status.OK),
    "atoms": (lambda xp, z, t: xp.floor(2 * z), Status.OK),
    "mostly zero": (lambda xp, z, t: xp.where(z > 2, 1 + abs(t), 0), Status.OK),
    "capped below the VaR": (lambda xp, z, t: xp.minimum(z, 1.5), Status.OK),
    "capped beyond the VaR": (lambda xp, z, t: xp.minimum(z, 2.3), Status.OK),
    "Student's t(4)": (lambda xp, z, t: t, Status.OK),
    "infinite variance": (lambda xp, z, t: t * t * t, Status.HEAVY_TAIL),
    "a rare NaN": (lambda xp, z, t: xp.where(z < -3.0, np.nan, z), Status.NAN_LOSS),
}


def loss(xp, kind, x):
    """An index picks the loss, so that all of them share each compiled program."""
    return xp.stack([of_draw(xp, *x) for of_draw, _ in LOSSES.values()])[kind]


def ask_var_es(source, **options):
    found = (var_es if "key" in options else empirical_var_es)(source, ALPHA, **options)
    return found.status, [found.var, found.es], [found.var_stderr, found.es_stderr]


def ask_exceedance(source, **options):
    found = exceedance(source, THRESHOLD, **options)
    errors = [found.probability_stderr, found.stop_loss_stderr]
    return found.status, [found.probability, found.stop_loss], errors


def ask_risk(source, **options):
    found = risk(source, measures.RangeVaR(ALPHA, 1.0), **options)
    return found.status, [found.value], [found.stderr]


def exact_figures(ask, losses):
    """Those of the sample itself, by NumPy alone."""
    var = np.quantile(losses, ALPHA, method="inverted_cdf")
    es = var + np.maximum(losses - var, 0).mean() / (1 - ALPHA)
    beyond = [np.mean(losses > THRESHOLD), np.maximum(losses - THRESHOLD, 0).mean()]
    return {ask_var_es: [var, es], ask_exceedance: beyond, ask_risk: [es]}[ask]


@functools.cache
def stored_losses():
    """A row for each loss, on the draws that a model in NumPy is handed."""
    blocks = []

    def keep(x):
        blocks.append(x)
        return x[0]

    var_es(Model.from_numpy(keep, NOISE), ALPHA, key=jax.random.key(0), n=N)
    rows = loss(np, slice(None), np.concatenate(blocks, axis=1)).astype(np.float32)
    assert rows.shape == (len(LOSSES), N)
    return rows


@functools.cache
def answers(ask):
    """For each way to make the call, a list with the answer for each loss."""
    run = functools.partial(ask, key=jax.random.key(0), n=N)
    kinds, rows, ones = np.arange(len(LOSSES)), stored_losses(), np.ones(N, np.float32)

    def simulated(kind, **options):
        return run(Model(lambda x: loss(jnp, jnp.asarray(kind), x), NOISE), **options)

    def on_the_host(kind):
        return run(Model.from_numpy(functools.partial(loss, np, kind), NOISE))

    mapped = jax.device_get(jax.vmap(simulated)(jnp.asarray(kinds)))
    ways = {
        "plain": map(simulated, kinds),
        "jit": map(jax.jit(simulated), kinds),
        "vmap": (jax.tree.map(operator.itemgetter(kind), mapped) for kind in kinds),
        "mesh": map(functools.partial(simulated, mesh=mesh_of(2)), kinds),
        "host": map(on_the_host, kinds),
        "stored": map(ask, rows),
        "stored, weights of 1": map(functools.partial(ask, weights=ones), rows),
        "stored, jit, weights of 1": map(functools.partial(jax.jit(ask), weights=ones), rows),
    }
    return {way: jax.device_get(list(found)) for way, found in ways.items()}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("ask", [ask_var_es, ask_exceedance, ask_risk])
def test_every_way_to_call_gives_one_answer(ask, name):
    kind, wanted = list(LOSSES).index(name), LOSSES[name][1]
    found = {way: each[kind] for way, each in answers(ask).items()}
    assert {way: status for way, (status, _, _) in found.items()} == dict.fromkeys(found, wanted)
    if wanted == Status.NAN_LOSS:
        assert all(np.isnan(figures).all() for _, figures, _ in found.values())
        return

    exact = np.array(exact_figures(ask, stored_losses()[kind].astype(float)))
    errors = np.array(found["stored"][2], float)
    for way, (_, figures, stderrs) in found.items():
        # A run of `var_es` keeps only a summary of its draws, which adds noise of its own.
        slack = 0.6 if ask is ask_var_es and "stored" not in way else 0.02
        assert np.all(np.abs(figures - exact) <= slack * errors + 1e-6 * exact), way
        np.testing.assert_allclose(stderrs, errors, rtol=0.2, atol=1e-6, err_msg=way)
    for way in ("jit", "vmap"):
        np.testing.assert_allclose(found[way][1:], found["plain"][1:], 1e-3, 1e-6, err_msg=way)
