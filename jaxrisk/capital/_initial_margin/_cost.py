"""`margin_cost`: the cost of funding initial margin, or MVA, with the error of the fit taken off.

The problem. With IM_i(x) the margin at date i in the state x, and w_i the funding spread times the
discount factor times the time until the next date,

    MVA = E[sum over i of w_i IM_i(X_i)].

Put a learnt margin f in place of IM, and the mean over paths looks very precise. But the error of f
is the same function on every path, so more paths neither reduce it nor show it. Counting how often
unseen losses pass f does not show it either: a noisy f that is passed as often as it should be is
too high on average, since the chance of passing is convex in f.

The idea. The learnt margin is only a control variate. Of all the pairs of a path and a date, m are
drawn, with chances p. In each, nested simulation finds the margin itself, and over N paths

    MVA = (1 / N) sum over all pairs of w f + (1 / m) sum over drawn pairs of w (IM - f) / (N p).

This is the difference estimator of survey sampling, with draws in proportion to size. Its mean is
right whatever f is, even on the paths that f was trained on. A better fit only narrows its error
bar. Each correction is booked to the path that it was drawn from, so the spread of the paths'
totals counts the paths, the choice of pairs, the fit's error and the inner noise at once.

The cost is one pass of the networks over the paths, and m runs of n draws. Memory holds a few
numbers for each path and date.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    ScalarLike,
    Status,
    TableLike,
    as_count,
    as_floats,
    as_key,
    check_choice,
    column,
    compiled,
    is_traced,
    read,
    stop_gradient,
    to_float,
)
from jaxrisk._engine import set_free
from jaxrisk._methods import Method
from jaxrisk._model import LossModel, check_model_at
from jaxrisk._summaries import Level, TailEstimate, ratio, unit_for
from jaxrisk.capital._chains import Chains, chain_of
from jaxrisk.capital._initial_margin._process import InitialMargin
from jaxrisk.capital._mean import ScenarioMean, mean_over_scenarios
from jaxrisk.capital._profile import DEFAULT_SCENARIOS, scenario_count
from jaxrisk.tail import conditional_var_es

# At 99% this puts 655 draws in each tail, so that the bias of a sample quantile is under the inner
# noise that is left in a mean of `DEFAULT_SCENARIOS` runs.
_DEFAULT_DRAWS = 2**16
# A fit errs most where the margin is large, so pairs are drawn in proportion to their cost. This
# share is drawn evenly, to find a margin where the fit has none. It adds at most a quarter to the
# variance, and no pair stands for more than five times its share.
_EVEN_SHARE = 0.2


class MarginCost(ScenarioMean):
    """The cost of funding a margin, or MVA.

    Attributes:
        value: The cost. `stderr` counts the paths, the error of the fit and the inner noise.
        correction: What nested simulation added to the cost of the learnt margin. A fit that is
            too high has a negative one.
        correction_stderr: Its standard error. It falls with `n_scenarios` or a better fit, and
            the rest of `stderr` with more paths.
        bias: The likely size of the bias that short nested runs leave in `value`, which `stderr`
            leaves out. The error of holding a margin from one date to the next is not counted.
        cost: The sum of the nested runs' costs.
    """

    correction: Array
    correction_stderr: Array

    @property
    def value(self) -> Array:
        return self._mean

    def _columns(self) -> Columns:
        both = {"correction": self.correction, "correction stderr": self.correction_stderr}
        return self._columns_for("MVA") | column("correction", both, "{:.3g} ± {:.2g}")

    def _advice(self, code: Status) -> str:
        more = " If `states` has few paths, simulate more." * (code == Status.FEW_SCENARIOS)
        return code.message + more


class _Pairs(NamedTuple):
    """Pairs of a path and a date, and the chance of each in one draw."""

    path: Int[Array, " pairs"]
    date: Int[Array, " pairs"]
    chance: Float[Array, " pairs"]


def margin_cost(
    margin: InitialMargin,
    states: TableLike,
    model_at: Callable[[Array, Array], LossModel],
    alpha: ScalarLike | None = None,
    *,
    spread: Any,
    key: PRNGKeyArray,
    discount: Any = 1.0,
    horizon: ScalarLike | None = None,
    measure: str = "var",
    n_scenarios: int | float = DEFAULT_SCENARIOS,
    n: int | float = _DEFAULT_DRAWS,
    method: Method | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> MarginCost:
    """The margin valuation adjustment: the expected cost of funding the margin until `horizon`.

        MVA = E[sum over dates i of spread_i discount_i (t_(i+1) - t_i) IM_i(X_i)]

    The learnt margin prices every path, and nested simulation in a sample of their states takes off
    its error. So the value and its error bar hold for a poor fit too. With `states` as an array it
    goes through `jit`, `vmap` and `grad`. Arguments that are not listed are those of
    `conditional_var_es`, for the nested runs.

    Args:
        margin: From `initial_margin`.
        states: Independent paths, in either form that `initial_margin` takes. Those of the
            training will do. A function is called twice for each date, and must give the same
            states both times.
        model_at: `model_at(date, state)` gives the `Model` of the loss over the margin period.
            `date` is a traced index into `margin.times`, and `state` is one row of `states`, with
            its columns in the order of the training.
        alpha: One level. It may be left out for a margin at one level.
        spread: The cost of funding a unit of margin for a unit of time, such as 0.01. A number,
            one for each date, or one for each path and date.
        discount: The factor from each date back to 0, in any of those three forms.
        horizon: The time until which the last date's margin is held. By default the last step is
            as long as the one before it.
        measure: Whether the margin is the "var" or the "es".
        n_scenarios: How many states get a nested run.
        n: Draws for each nested run.

    >>> prices = jnp.exp(0.2 * jax.random.normal(jax.random.key(1), (2048, 3)).cumsum(1))
    >>> states, key = prices[:, :-1], jax.random.key(0)
    >>> margin = capital.initial_margin(states, jnp.diff(prices), 0.95, key=key)
    >>> def model_at(date, price):
    ...     return Model(lambda z: price * jnp.expm1(0.2 * z), noise.Normal())
    >>> mva = capital.margin_cost(margin, states, model_at, spread=0.01, key=key, n=2**12)
    >>> print(f"{mva.value:.3f}")
    0.008
    """
    if not isinstance(margin, InitialMargin):
        raise TypeError(
            f"`margin` must come from `capital.initial_margin`, got {type(margin).__name__}."
        )
    check_model_at(model_at)
    check_choice("measure", measure, ("var", "es"))
    if alpha is not None and np.ndim(alpha) != 0:
        raise ValueError(f"`alpha` must be one level, got {alpha}. Call once for each.")
    count, draws = scenario_count(n_scenarios), as_count("n", n)
    pair_key, nested_key = jax.random.split(as_key(key))
    widths = _widths(margin.times, horizon)

    # A draw may fall on any path, so the margins of split paths are brought together.
    learnt = set_free(getattr(margin, measure)(states, alpha), None)
    if len(learnt) < 2:
        raise ValueError("`states` has one path, which gives no error bar. Simulate more.")
    weights = widths.astype(learnt.dtype)[None]
    for name, value in (("spread", spread), ("discount", discount)):
        weights = weights * _by_path_and_date(name, value, margin, states, learnt)
    pairs = _draw_pairs(pair_key, weights, learnt, count)

    alpha = margin.fits[0].levels[1] if alpha is None else alpha
    scenarios = pairs.date, margin._states_at(states, pairs.path, pairs.date)
    nested = conditional_var_es(
        lambda scenario: model_at(*scenario), scenarios, alpha, key=nested_key, n=draws,
        method=method, keep_state=False, mesh=mesh, progress=progress, checkpoint=checkpoint,
        executor=executor,
    )  # fmt: skip
    if not isinstance(nested, TailEstimate) or nested.es.ndim != 1:
        raise ValueError("`model_at` must give a model whose loss is one number, as `margin` has.")
    nested = set_free(nested, None)
    chains = _chains(nested, Level.of(alpha), jnp.asarray(float(draws)), measure)
    return _corrected(weights, learnt, pairs, chains, nested.alpha[0])


@compiled
def _draw_pairs(key: PRNGKeyArray, weights: Array, learnt: Array, count: int) -> _Pairs:
    """`count` independent draws. A path comes first and then its date, since a float32 cannot tell
    apart the running sums over all the pairs."""
    sizes = jnp.abs(stop_gradient(weights * learnt))
    relative = (1 - _EVEN_SHARE) * ratio(sizes, sizes.mean()) + _EVEN_SHARE
    path_key, date_key = jax.random.split(key)
    path = jax.random.choice(path_key, len(sizes), (count,), p=relative.sum(1))
    date = jax.random.categorical(date_key, jnp.log(relative[path]))
    return _Pairs(path, date.astype(jnp.int32), relative[path, date] / relative.sum())


@compiled
def _chains(nested: TailEstimate, level: Level, draws: Array, measure: str) -> Chains:
    """The nested runs, with the margin that each found in the place of its `es`."""
    chains = chain_of(nested, level, draws, jnp.ones_like(nested.es))
    if measure == "es":
        return chains
    still = stop_gradient(chains)
    # A sample quantile is off by up to about half the mean gap between the draws beside it. That
    # gap is 1 / (n density), which is the standard error over the root of n alpha (1 - alpha).
    tail = stop_gradient(level).tail(still.es.dtype)
    gap = stop_gradient(nested.var_stderr) / jnp.sqrt(draws.astype(tail.dtype) * tail * (1 - tail))
    return chains._replace(
        es=nested.var,
        es_stderr=stop_gradient(nested.var_stderr),
        chain_bias=gap / 2,
        # Inner draws' bias is taken off an ES alone. All of that bias stands in for the VaR's.
        inner_bias=stop_gradient(nested.es) - still.es + still.inner_bias,
        doubt=jnp.where(still.doubt == int(Status.HEAVY_TAIL), 0, still.doubt),
    )


@compiled
def _corrected(
    weights: Array, learnt: Array, pairs: _Pairs, chains: Chains, alpha: Array
) -> MarginCost:
    paths, count, dtype = len(learnt), len(pairs.path), chains.es.dtype
    weights = jnp.broadcast_to(weights, learnt.shape).astype(dtype)
    learnt = learnt.astype(dtype)
    # What a unit of margin in a drawn pair adds to the cost, were it the only pair drawn.
    shares = weights[pairs.path, pairs.date] / (paths * pairs.chance.astype(dtype))
    corrections = shares * (chains.es - learnt[pairs.path, pairs.date])
    totals = jnp.sum(weights * learnt, 1).at[pairs.path].add(corrections * (paths / count))

    # Traced states and weights could not be checked before the run.
    doubt = jnp.where(jnp.isnan(totals).any(), int(Status.NAN_LOSS), chains.doubt)
    at_one_date = jax.tree.map(lambda x: x[:, None], chains._replace(doubt=doubt))
    unit = unit_for(jnp.max(jnp.abs(stop_gradient(corrections))))
    return MarginCost(
        **mean_over_scenarios(at_one_date, shares[:, None], alpha, totals=totals),
        _degrees_of_freedom=min(paths, count) - 1,
        correction=corrections.mean(),
        correction_stderr=unit * jnp.std(stop_gradient(corrections) / unit, ddof=1) / count**0.5,
    )


def _widths(times: tuple[float, ...], horizon: ScalarLike | None) -> Array:
    """For how long each date's margin is held. A traced `horizon` that is too early gives NaN."""
    steps = np.diff(times)
    if horizon is None:
        if not len(steps):
            raise ValueError("The margin has one date, so give the `horizon` until which it holds.")
        return jnp.asarray(np.append(steps, steps[-1]))
    end = as_floats("horizon", horizon)
    if end.ndim != 0 or not (is_traced(horizon) or times[-1] <= float(horizon) < np.inf):
        raise ValueError(
            f"`horizon` must be one finite time, not before the last date's {times[-1]:g}, "
            f"got {horizon}."
        )
    last = jnp.where(end >= times[-1], end - times[-1], jnp.nan)
    return jnp.append(jnp.asarray(steps, end.dtype), last)


def _by_path_and_date(
    name: str, value: object, margin: InitialMargin, states: TableLike, learnt: Array
) -> Array:
    """`value` with two axes that broadcast against `learnt`, in the order of any labels."""
    forms = f"a number, or have the shape {learnt.shape[1:]} of the dates or {learnt.shape}"
    if callable(value):
        raise TypeError(f"`{name}` must be {forms}, got a function. Call it on `margin.times`.")
    given = read(name, value)
    if given.values.ndim == 2 and not callable(states):
        given = given.matched_to(margin._checked(states))
    if given.values.shape not in ((), learnt.shape[1:], learnt.shape):
        raise ValueError(f"`{name}` must be {forms}, got the shape {given.values.shape}.")
    for dates in margin._labels if given.values.ndim else ():
        given = dates.arranged(given, given.values.ndim - 1, "margin")
    if not is_traced(given.values) and not np.isfinite(np.asarray(given.values)).all():
        raise ValueError(f"`{name}` must be finite, but it holds a NaN or an infinity.")
    return jnp.atleast_2d(to_float(set_free(given.array(), None))).astype(learnt.dtype)
