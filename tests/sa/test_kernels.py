"""What every published kernel promises: it runs in any loop, and it differentiates."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from jaxrisk import Model, NestedModel, Status, nested, noise, sa, systemic, tail
from jaxrisk._core import enable_x64
from tests.compilations import compiles_nothing
from tests.truth import assert_survives_saving, assert_within_errors, normal_var_es

KEY, ALPHA = jax.random.key(0), 0.9
VAR, ES = normal_var_es(ALPHA)
LOSS = systemic.ExponentialLoss(0.0, 0.5)


def blurred(scale, blur=0.5, **terms):
    return NestedModel(lambda y, z: scale * (y + blur * z), noise.Normal(), noise.Normal(), **terms)


def importance(step, scale, **options):
    model = Model(lambda x: scale * x, noise.Normal())
    return tail.ImportanceRecursion(model, ALPHA, sa.PowerDecay(step, 0.75, 100.0), **options)


def inner_means(step, scale):
    model = blurred(scale, present=Model(lambda x: 0.1 * scale * x, noise.Normal()))
    steps = sa.PowerDecay(step, 0.75, 100.0)
    return nested.Recursion(model, ALPHA, steps, n_inner=lambda k: k**0.4, n_present=lambda k: k)


def multilevel(step, scale, counts=((150, 2), (100, 4), (50, 8))):
    steps = sa.PowerDecay(step, 0.75, 100.0)
    return nested.MultilevelRecursion(blurred(scale), ALPHA, steps, counts=counts)


def allocation(step, scale, **options):
    model, steps = Model(lambda x: scale * x, noise.Normal(2)), sa.PowerDecay(step, 0.7, 10.0)
    return systemic.Recursion(model, LOSS, steps, box=(-1, 2), multiplier_bound=4, **options)


KERNELS = {
    "importance": importance,
    "nested": inner_means,
    "multilevel": multilevel,
    "systemic": allocation,
}
each_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


@each_kernel
def test_a_scan_of_ones_own_takes_the_steps_of_a_block_and_the_state_goes_on(make):
    kernel = make(1.0, 1.0)
    start, draws = kernel.init((1.0, 1.5)), noise.sample(kernel.noise, KEY, (100, 3))

    @eqx.filter_jit
    def both(kernel):
        one_by_one = jax.lax.scan(lambda x, y: (kernel.step(x, sa.Batch(y)), None), start, draws)[0]
        return one_by_one, kernel.step_block(start, jax.vmap(sa.Batch)(draws))

    one_by_one, at_once = both(kernel)
    chex.assert_trees_all_close(*map(kernel.figures, (one_by_one, at_once)), atol=1e-4)
    assert_survives_saving(at_once)

    @eqx.filter_jit
    def go_on(kernel):
        return sa.run(kernel, at_once, kernel.noise, key=KEY, n=300, batch_size=3).state

    assert go_on(kernel).steps == 2 * at_once.steps
    other = make(2.0, 3.0)
    with compiles_nothing():
        go_on(other)


def test_the_multilevel_kernel_is_algorithm_3():
    counts = (40, 2), (21, 4), (10, 8)
    with enable_x64():
        kernel = nested.MultilevelRecursion(blurred(1.0), ALPHA, 0.05, counts=counts)
        y, keys = noise.sample(kernel.noise, KEY, (kernel.n(),))
        means = jax.jit(jax.vmap(nested.InnerMeans(blurred(1.0)).loss, (0, 0, None)))
        losses = {count: np.asarray(means(y, keys, count)) for _, count in counts}
        batches = jax.vmap(sa.Batch)((y[:, None], keys[:, None]))
        found = jax.jit(lambda: kernel.record(kernel.step_block(kernel.init((1, 2)), batches)))()

    def recursion(losses):
        var, es = 1.0, 2.0
        for k, loss in enumerate(losses, start=1):
            es -= (es - var - max(loss - var, 0) / (1 - ALPHA)) / k
            var -= 0.05 * (1 - (loss > var) / (1 - ALPHA))
        return np.array([var, es])

    total = recursion(losses[2][:40])
    total += recursion(losses[4][40:61]) - recursion(losses[2][40:61])
    total += recursion(losses[8][61:]) - recursion(losses[4][61:])
    np.testing.assert_allclose([found.var, found.es], total, atol=1e-9)
    assert float(found.cost) == 40 * 2 + 21 * 4 + 10 * 8


def test_each_level_takes_its_count_whatever_the_batch_and_an_unfinished_pass_is_doubted():
    kernel = multilevel(1.0, 1.0, [(1000, 2), (500, 4)])
    end = sa.run(
        kernel, kernel.init((VAR, ES)), kernel.noise, key=KEY, n=kernel.n(7), batch_size=7,
        history=sa.History(2, "linear"),
    )  # fmt: skip
    assert end.history.values.levels.outer_draws[-1].tolist() == [1000, 500]
    assert end.history.values.status[0] == Status.FEW_TAIL_DRAWS


def test_a_pair_shares_its_inner_draws():
    means, n = nested.InnerMeans(blurred(1.0, 2.0, discount=0.5, present=3.0)), 2**12
    y, keys = noise.sample(means.noise, KEY, (n,))
    pairs = jax.jit(jax.vmap(lambda y, key: means.pair(y, key, 12, 3)))(y, keys)
    gaps = [pairs.fine + 3 - y / 2, pairs.coarse + 3 - y / 2, pairs.fine - pairs.coarse]
    ratios = np.mean(np.square(gaps), 1) / [1 / 12, 1 / 3, 1 / 3 - 1 / 12]
    assert_within_errors(ratios, 1, np.sqrt(2 / n))
    assert np.all(pairs.cost == 12)


def test_the_wrong_draws_are_refused():
    def run(kernel, draws):
        return sa.run(kernel, kernel.init(), draws, key=KEY, n=9)

    with pytest.raises(TypeError, match=r"takes no losses.*`kernel.noise`"):
        run(importance(1.0, 1.0), Model(abs, noise.Normal()))
    with pytest.raises(TypeError, match=r"draws like key.*`kernel.noise`"):
        run(importance(1.0, 1.0, method="esscher"), sa.Stream(np.ones(9)))
    with pytest.raises(TypeError, match="`with_keys=True`"):
        run(multilevel(1.0, 1.0), sa.Stream(np.ones(9)))
    with pytest.raises(TypeError, match=r"draws like \(2,\), but it got \(3,\)"):
        run(allocation(1.0, 1.0), noise.Normal(3))
    with pytest.raises(TypeError, match="`n_present` must be a function"):
        nested.Recursion(blurred(1.0), ALPHA, n_inner=4, n_present=100)


FINITE = KERNELS | {
    "systemic": lambda *x: allocation(*x, tilt_bound=1, tilt_step_size=0.01, gain=0.5 * np.eye(3))
}


@pytest.mark.slow
@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("make", FINITE.values(), ids=FINITE)
def test_the_derivatives_are_those_of_the_finite_run(make):
    def figures(x):
        step, start, scale = x
        kernel = make(step, scale)
        state = kernel.init((start, 1.5))
        found = kernel.record(sa.run(kernel, state, kernel.noise, key=KEY, n=300).state)
        if isinstance(found, tail.TailEstimate):
            return jnp.stack([found.var, found.es])
        return jnp.stack([found.multiplier, found.risk])

    with enable_x64():
        at, function = np.array([0.8, 1.3, 0.9]), jax.jit(figures)
        slopes = np.array([function(at + h) - function(at - h) for h in 1e-7 * np.eye(3)]).T / 2e-7
        # By the model, a VaR has the derivative of its limit, where differences give 0.
        is_finite = slopes != 0
        assert is_finite[1].all() and is_finite[0, :2].all()
        found = np.asarray(jax.jacrev(function)(at))
    np.testing.assert_allclose(found[is_finite], slopes[is_finite], rtol=1e-4, atol=1e-7)
    assert np.all(found != 0)


N, STEPS = 2**14, sa.PowerDecay(1.0, 0.75, 100.0)
TUNED = {"step_size": STEPS, "start": (VAR, ES), "es_step_size": sa.PowerDecay(1.0, 1.0)}
SCHEMES = {
    "esscher": lambda scale, alpha, key: tail.recursive_importance_var_es(
        Model(lambda x: x, noise.Normal(scale=scale)), alpha, key=key, n=N, average="var",
        method="esscher", **TUNED,
    ),
    "nested": lambda scale, alpha, key: nested.recursive_nested_var_es(
        blurred(scale, 0.1), alpha, key=key, n=N, n_inner=8, average="var", **TUNED
    ),
    "multilevel": lambda scale, alpha, key: nested.recursive_multilevel_var_es(
        blurred(scale, 0.1), alpha, key=key, counts=[(N, 2), (N // 2, 8)], average="var", **TUNED
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_by_the_model_and_the_level_they_near_those_of_the_limit(scheme):
    def figures(x, key):
        found = scheme(x[0], x[1], key)
        return jnp.stack([found.var, found.es])

    keys = jax.random.split(KEY, 16)
    found = jax.jit(jax.vmap(jax.jacfwd(figures), (None, 0)))(np.array([1, ALPHA], "f"), keys)
    exact = np.array([[VAR, 1 / (ES * (1 - ALPHA))], [ES, (ES - VAR) / (1 - ALPHA)]])
    # The mean of the runs is held to one run's spread, which leaves room for a bias of lower order.
    assert_within_errors(found.mean(0), exact, found.std(0), errors=1)
    assert np.all(found.std(0) < exact / 5)


@pytest.mark.many_draws
def test_weights_that_move_give_the_derivative_of_the_limit():
    """Draws of N(0, 1), weighted to stand for N(mean, 1)."""
    kernel = tail.Recursion(ALPHA, STEPS, es_step_size=sa.PowerDecay(1.0, 1.0), average="var")

    def figures(mean, key):
        x = noise.Normal().sample(key, (N // 16, 16))
        batches = jax.vmap(sa.Batch)((x, jnp.exp(mean * x - mean**2 / 2)))
        blocks = jax.tree.map(lambda x: x.reshape(16, -1, *x.shape[1:]), batches)
        start = kernel.init((VAR, ES))
        end = jax.lax.scan(lambda *x: (kernel.step_block(*x), None), start, blocks)[0]
        return jnp.stack(kernel.figures(end))

    found = jax.jit(jax.vmap(jax.jacfwd(figures), (None, 0)))(0.0, jax.random.split(KEY, 16))
    assert_within_errors(found.mean(0), 1, found.std(0), errors=1)
    assert np.all(found.std(0) < 0.2)


def test_a_derivative_that_would_be_a_silent_zero_is_refused():
    def of_counts(p):
        kernel = sa.RobbinsMonro(lambda mean, x: mean - x, 0.1)
        draws = noise.Bernoulli(probability=p)
        return sa.run(kernel, kernel.init(0.0), draws, key=KEY, n=9).state.average

    def of_outer_counts(p):
        model = NestedModel(jnp.add, noise.Bernoulli(probability=p), noise.Normal())
        return nested.recursive_nested_var_es(model, ALPHA, key=KEY, n=9, n_inner=2).es

    def of_members(p):
        model = jaxrisk.Model(lambda x: x, noise.Bernoulli(2, probability=p))
        options = {"key": KEY, "n": 9, "box": (0, 1), "multiplier_bound": 4}
        return systemic.recursive_shortfall_allocation(model, LOSS, **options).risk

    def es(scale):
        kernel = tail.Recursion(ALPHA)
        end = sa.run(kernel, kernel.init(), noise.Normal(scale=scale), key=KEY, n=9)
        return kernel.figures(end.state).es

    for function in (of_counts, of_outer_counts, of_members):
        with pytest.raises(NotImplementedError, match="only through its score"):
            jax.eval_shape(jax.grad(function), 0.5)
    for second in (jax.hessian(es), jax.grad(jax.grad(es)), jax.jacfwd(jax.jacfwd(es))):
        with pytest.raises(NotImplementedError, match="no second derivative"):
            jax.eval_shape(second, 1.0)


@pytest.mark.slow
def test_a_second_derivative_by_the_losses_or_the_level_is_refused_in_any_loop():
    def own_loop(scale, alpha):
        kernel, losses = tail.Recursion(alpha), scale * noise.Normal().sample(KEY, (9, 2))
        end = jax.lax.scan(lambda x, y: (kernel.step(x, sa.Batch(y)), None), kernel.init(), losses)
        return kernel.figures(end[0]).var

    def shifted(scale, alpha):
        model = Model(lambda x: scale * x, noise.Normal())
        return tail.recursive_importance_var_es(model, alpha, key=KEY, n=16).es

    def in_a_scan(function):
        return lambda *x: jax.lax.scan(lambda y, _: (y + function(*x), None), 0.0, length=2)[0]

    seconds = [jax.grad(jax.grad(own_loop, i), j) for i in (0, 1) for j in (0, 1)]
    seconds += [jax.grad(jax.grad(in_a_scan(own_loop))), jax.grad(jax.grad(shifted))]
    for second in seconds:
        with pytest.raises(NotImplementedError, match=r"no second derivative|nextafter"):
            jax.eval_shape(second, 1.0, ALPHA)


def test_a_plain_run_of_a_nested_kernel_compiles_once():
    def run(scale):
        kernel = nested.Recursion(blurred(scale), ALPHA, n_inner=4)
        return sa.run(kernel, kernel.init(), kernel.noise, key=KEY, n=9).state

    run(1.0)
    with compiles_nothing():
        state = run(2.0)
    assert state.steps == 9
