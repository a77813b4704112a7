"""Independent chains, and dependent or stored draws."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, signal, stats

from jaxrisk import Model, NestedModel, Status, nested, noise, sa, systemic, tail
from tests.truth import (
    assert_rate,
    assert_survives_saving,
    assert_within_errors,
    covered,
    mesh_of,
    normal_var_es,
)

MEAN = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))
EXPECTILE = optimize.brentq(
    lambda e: 0.8 * (stats.norm.pdf(e) - e * stats.norm.sf(e)) - 0.1 * e, 0, 2
)


def expectile(start=0.0, scale=4.0, **options):
    def field(e, x):
        return jnp.where(x > e, 0.9, 0.1) * (e - x)

    kernel = sa.RobbinsMonro(field, sa.PowerDecay(scale, 0.75, 10.0), **options)
    return kernel, kernel.init(start), noise.Normal()


def autoregression(memory, shape=(), **options):
    """Its stationary law is the standard normal."""

    def transition(x, z):
        return memory * x + (1 - memory**2) ** 0.5 * z

    return sa.Markov(transition, np.zeros(shape, "f"), noise.Normal(shape), **options)


def over_keys(run, key, runs=200):
    return jax.jit(jax.vmap(run))(jax.random.split(key, runs))


@pytest.mark.slow
@pytest.mark.many_draws
def test_the_error_bar_covers(key):
    found = over_keys(lambda key: sa.chains(*expectile(burn_in=500), key=key, n=20_000), key)
    assert_rate(found.ok, 0.95, 1)
    assert_rate(covered(found.interval(), EXPECTILE), 0.93, 0.97)


@pytest.mark.many_draws
def test_chains_that_remember_their_start_are_doubted(key):
    def run(start, scale):
        return sa.chains(*expectile(start, scale), key=key, n=5000)

    # The first is about two standard errors off, which no test of a drift could see.
    found = jax.vmap(run)(np.array([3.0, 30.0, 0.0], "f"), np.array([4.0, 4.0, 0.01], "f"))
    assert np.all(found.status == Status.NOT_CONVERGED)
    assert "remember their start" in str(found)


class OwnMean:
    """A kernel of which `chains` knows nothing but its estimate."""

    def __init__(self, scale):
        self.scale = scale

    def step(self, state, batch):
        steps, mean = state
        return steps + 1, mean + self.scale / (steps + 1) * (batch.draws[0] - mean)

    def record(self, state):
        return state[1]


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("name", ["root", "recursion", "own"])
def test_few_chains_with_short_steps_cover_or_are_doubted(key, name):
    """A start may be off by far more than their spread, yet by less than their draws can tell."""
    truth = {"root": EXPECTILE, "recursion": normal_var_es(0.9), "own": 0.0}[name]

    def arguments(scale, offset):
        start = jnp.asarray(truth) + offset
        if name == "root":
            return expectile(start, 4 * scale)
        if name == "own":
            return OwnMean(scale), (0.0, start), noise.Normal()
        es_steps = sa.PowerDecay(2 * scale, 1.0, 1.0)
        kernel = tail.Recursion(0.9, sa.PowerDecay(scale, 0.9, 100.0), es_step_size=es_steps)
        return kernel, kernel.init(start), noise.Normal()

    @jax.jit
    def run(*settings):
        keys = jax.random.split(key, 100)
        return jax.vmap(lambda key: sa.chains(*arguments(*settings), key=key, n=2048, count=8))(
            keys
        )

    for scale in (0.001, 0.01, 0.03, 0.1, 1.0):
        for offset in (0.005, 0.02, 0.05):
            found = run(scale, offset)
            ends = [np.reshape(np.transpose(end), (100, -1)) for end in found.interval()]
            wrong = ~covered(ends, np.ravel(truth)) & np.asarray(found.ok)[:, None]
            assert_rate(wrong, 0, 0.05)
            if scale == 1:
                assert_rate(found.ok, 0.95, 1)


def test_any_kernel_on_a_mesh_and_its_gradient(key):
    class Total:
        def step(self, state, batch):
            return state + jnp.stack([1.0, batch.draws[0]])

        def record(self, state):
            return {"mean": state[1] / state[0], "steps": state[0].astype(int)}

    def run(loc, mesh=None):
        law = noise.Normal(loc=loc)
        return sa.chains(Total(), jnp.zeros(2), law, key=key, n=1000, count=10, mesh=mesh)

    one, many = run(3.0).check(), run(3.0, mesh_of(3)).check()
    assert_within_errors(one.mean["mean"], 3, 0.01)
    assert_within_errors(one.stderr["mean"] / 0.01, 1, 18**-0.5)
    np.testing.assert_allclose(many.states, one.states, rtol=1e-5)
    assert float(jax.grad(lambda loc: run(loc).mean["mean"])(3.0)) == pytest.approx(1, rel=1e-4)
    assert_survives_saving(one)


@pytest.mark.many_draws
def test_the_recursion_tells_its_own_bias(key):
    def run(start):
        kernel = tail.Recursion(0.9, sa.PowerDecay(2.0, 0.9, 100.0))
        return sa.chains(kernel, kernel.init(start), noise.Normal(), key=key, n=2**16)

    found = jax.vmap(run)(np.array([normal_var_es(0.9), (3.0, 3.0)], "f"))
    assert found.status.tolist() == [Status.OK, Status.NOT_CONVERGED]
    assert_within_errors(
        [x[0] for x in found.mean], normal_var_es(0.9), [x[0] for x in found.stderr]
    )


@pytest.mark.parametrize("batch_size", [1, 7])
def test_a_stream_and_a_chain_give_their_draws_in_order(key, batch_size):
    class Last:
        def step(self, state, batch):
            return 0.5 * state + jnp.sum(batch.draws["x"], where=batch.valid)

    rows = np.arange(1.0, 101, dtype="f")
    sums = [rows[i : min(i + batch_size, 99)].sum() for i in range(0, 99, batch_size)]
    counting = sa.Markov(lambda x, z: {"x": x["x"] + 1.0}, {"x": 0}, noise.Uniform())
    for feed in (sa.Stream({"x": rows}), counting):
        end = sa.run(Last(), 0.0, feed, key=key, n=99, batch_size=batch_size)
        assert float(end.state) == pytest.approx(signal.lfilter([1], [1, -0.5], sums)[-1])
    assert end.position["x"] == 99


def test_chains_take_stretches_of_a_stream(key):
    rows = np.arange(40.0, dtype="f")
    found = sa.chains(MEAN, MEAN.init(0.0), sa.Stream(rows), key=key, n=10, count=4)
    np.testing.assert_allclose(found.states.params, rows.reshape(4, 10).mean(1), rtol=1e-6)
    with pytest.raises(ValueError, match="needs 50 draws, and the `Stream` has 40 rows"):
        sa.chains(MEAN, MEAN.init(0.0), sa.Stream(rows), key=key, n=10, count=5)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize(("memory", "least_ok"), [(0.0, 0.9), (0.9, 0.7), (0.99, 0), (0.9999, 0)])
def test_on_dependent_draws_the_recursion_covers_or_is_doubted(key, memory, least_ok):
    kernel, truth = tail.Recursion(0.9, sa.PowerDecay(1.0, 0.8, 1000.0)), normal_var_es(0.9)

    def run(key):
        end = sa.run(kernel, kernel.init(truth), autoregression(memory), key=key, n=2**17)
        return kernel.record(end.state)

    found = over_keys(run, key)
    assert_rate(found.ok, least_ok, 1)
    for ends, figure in zip(found.interval(), truth, strict=True):
        assert_rate(covered(ends, figure) | ~found.ok, 0.95, 1)


def test_stretches_that_are_shorter_than_a_streams_memory_are_doubted(key):
    shocks = np.random.default_rng(0).standard_normal(3200)

    def status(memory):
        rows = sa.Stream(signal.lfilter([1], [1, -memory], shocks).astype("f"))
        return sa.chains(MEAN, MEAN.init(0.0), rows, key=key, n=100).status

    assert [status(0.5), status(0.999)] == [Status.OK, Status.NOT_CONVERGED]


@pytest.mark.many_draws
def test_a_constraint_raises_no_alarm_and_hides_no_bias(key):
    def run(scale):
        def on_the_line(x):
            return x - x.mean()

        steps = sa.PowerDecay(scale, 1.0)
        kernel = sa.RobbinsMonro(lambda x, z: x - z, steps, projection=on_the_line, burn_in=500)
        law = noise.Normal(loc=np.array([3.0, 1.0], "f"))
        return sa.chains(kernel, kernel.init(jnp.array([1.2, -1.2])), law, key=key, n=2000)

    found = jax.vmap(run)(np.array([4.0, 0.1], "f"))
    assert found.status.tolist() == [Status.OK, Status.NOT_CONVERGED]
    assert_within_errors(found.mean[0], [1, -1], found.stderr[0])


@pytest.mark.many_draws
@pytest.mark.usefixtures("standard_promotion")
def test_an_optimisers_bias_is_doubted_and_its_weight_decay_is_not(key):
    def run(rate, decay):
        optimizer = optax.chain(optax.add_decayed_weights(decay), optax.sgd(rate))
        kernel = sa.RobbinsMonro(lambda x, z: jnp.exp(x) - z, optimizer=optimizer, burn_in=500)
        return sa.chains(kernel, kernel.init(0.5), noise.Normal(loc=2.0), key=key, n=2000)

    # The field bends, so long steps leave the average below log 2, however long the run.
    found = jax.vmap(run)(np.array([0.2, 0.01], "f"), np.array([0.0, 1.0], "f"))
    assert found.mean[0] < np.log(2) - 4 * found.stderr[0]
    assert found.status.tolist() == [Status.NOT_CONVERGED, Status.OK]


def allocation(high=2.0):
    """Each member holds 0.25."""
    model, loss = Model(lambda x: x, noise.Normal(2)), systemic.ExponentialLoss(0.0, 0.5)
    steps = sa.PowerDecay(2.0, 0.8, 10.0)
    kernel = systemic.Recursion(
        model, loss, steps, box=(-1, high), multiplier_bound=4, burn_in=2048
    )
    return kernel, kernel.init()


def published_kernel(name, memory):
    """The arguments of a run; and the last of its figures, with the truth of that one."""
    start, steps = normal_var_es(0.9), sa.PowerDecay(0.5, 0.8, 1000.0)
    if name == "systemic":
        return (*allocation(), autoregression(memory, (2,))), "risk", 0.5
    if name == "importance":
        kernel = tail.ImportanceRecursion(Model(lambda x: x, noise.Normal()), 0.9, steps)
        return (kernel, kernel.init(start, start[0]), autoregression(memory)), "es", start[1]
    model = NestedModel(lambda y, z: y + 0.05 * z, noise.Normal(), noise.Normal())
    counts = [(2**13, 2), (2**13, 8)]
    kernel = nested.MultilevelRecursion(model, 0.9, steps, counts=counts, average="var")
    return (kernel, kernel.init(start), autoregression(memory, with_keys=True)), "es", start[1]


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("name", ["importance", "multilevel", "systemic"])
def test_on_dependent_draws_each_kernel_and_its_chains_cover_or_are_doubted(key, name):
    @jax.jit
    def run(memory):
        def one(key):
            arguments = published_kernel(name, memory)[0]
            found = sa.chains(*arguments, key=key, n=2**14, count=8)
            return found, jax.vmap(arguments[0].record)(found.states)

        return jax.vmap(one)(jax.random.split(key, 48))

    _, figure, truth = published_kernel(name, 0.0)
    for memory in (0.5, 0.9, 0.995):
        together, alone = run(memory)
        by_spread = covered([getattr(end, figure) for end in together.interval()], truth)
        by_stretches = covered(getattr(alone.interval(), figure), truth)
        assert_rate(by_spread | ~together.ok, 0.95, 1)
        assert_rate((by_stretches | ~alone.ok).ravel(), 0.95, 1)
        if memory == 0.5:
            assert_rate(by_stretches.ravel(), 0.93, 0.97)
            assert_rate(alone.ok.ravel(), 0.95, 1)
            assert_rate(together.ok, 0.9, 1)


@pytest.mark.slow
def test_a_fault_that_the_chains_share_is_theirs(key):
    kernel, start = allocation(high=0.1)
    found = sa.chains(kernel, start, kernel.noise, key=key, n=4096, count=4)
    assert found.status == Status.PROJECTION_ACTIVE and "Widen the box" in str(found)


def test_bad_input_is_named(key):
    with pytest.raises(TypeError, match="`transition` must be a function"):
        sa.Markov(1.0, 0.0, noise.Normal())
    with pytest.raises(ValueError, match="the shapes of `start`"):
        sa.run(MEAN, MEAN.init(0.0), sa.Markov(jnp.add, 0.0, noise.Normal(2)), key=key, n=9)
    with pytest.raises(ValueError, match="`rows` must hold"):
        sa.Stream({"a": np.ones(2), "b": np.ones(3)})
    with pytest.raises(ValueError, match="`count`"):
        sa.chains(MEAN, MEAN.init(0.0), noise.Normal(), key=key, n=9, count=1)
