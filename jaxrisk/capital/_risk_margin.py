"""`risk_margin`: the cost of holding economic capital until the book has run off.

The margin is an integral over time of the mean capital, against the density h exp(-h t). So it is
also the mean capital at a random time with that density, and one chain for each scenario is enough
(Barrera et al., 2018, equation 5.3). By default those times are cut off at the horizon and
stratified, two to a stratum, so that each pair's difference gives the error bar.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    LevelsLike,
    ScalarLike,
    as_key,
    as_positive,
    check_choice,
    compiled,
    is_traced,
    stop_gradient,
    without_derivative,
)
from jaxrisk._engine import Engine, Launch, Rows, launched
from jaxrisk._methods import Method
from jaxrisk._model import LossModel, check_model_at
from jaxrisk._summaries import TailEstimate
from jaxrisk.capital._chains import Scenarios, check_size, run_chains
from jaxrisk.capital._mean import ScenarioMean, mean_over_scenarios, pair_of
from jaxrisk.capital._profile import (
    DEFAULT_SCENARIOS,
    CapitalProfile,
    as_dates,
    profile_of,
    scenario_count,
)
from jaxrisk.capital._route import Route, route_for


class RiskMargin(ScenarioMean):
    """A risk margin. Arrays have the axes of `alpha`.

    Attributes:
        value: The margin. `stderr` counts the noise of the scenarios and of their chains.
        bias: The likely size of the bias that is left in it, which `stderr` leaves out. A grid's
            own error is not counted.
        cost: The sum of the chains' costs.
        profile: On a grid, the capital at its dates, not discounted. Else None.
    """

    profile: CapitalProfile | None = None

    @property
    def value(self) -> Array:
        return self._mean

    def _columns(self) -> Columns:
        return self._columns_for("risk margin")


def risk_margin(
    model_at: Callable[[Array, PyTree], LossModel],
    state_at: Callable[[PRNGKeyArray, Array], PyTree],
    alpha: LevelsLike,
    *,
    hurdle: ScalarLike,
    horizon: ScalarLike,
    key: PRNGKeyArray,
    n_scenarios: int | float = DEFAULT_SCENARIOS,
    n: int | float | None = None,
    discount: Callable[[Array, PyTree], ScalarLike] | None = None,
    times: Any = "stratified",
    method: Method | None = None,
    estimator: Callable[..., TailEstimate] | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
    **options: Any,
) -> RiskMargin:
    """The risk margin, or KVA, of Barrera et al. (2018), equation (5.2):

        RM = h E[integral from 0 to T of exp(-h t) discount(t, Z_t) ES(t, Z_t) dt]

    ES(t, z) is that of `model_at(t, z)`, and `state_at(key, t)` draws Z_t. The value differentiates
    by any parameter of these functions, and by `alpha` and `hurdle`. Arguments that are not listed
    are those of `economic_capital`.

    Args:
        hurdle: The rate h that capital must earn, such as 0.1.
        horizon: The time T at which the book has run off. Off a grid, it may be infinite.
        discount: `discount(t, state)` is the factor from `t` back to 0; by default 1. For a random
            rate, keep its integral in the state.
        times: "stratified" gives each scenario one time before the horizon, two to a stratum.
            "exponential" is the paper's random time, which counts 0 beyond the horizon. Dates that
            start at 0 give its left Riemann sum, with a chain for each scenario and date.

    >>> def state_at(key, t):
    ...     return jnp.exp(0.2 * jnp.sqrt(t) * jax.random.normal(key) - 0.02 * t)
    >>> def model_at(t, book):
    ...     return Model(lambda x: book * x, noise.Normal())
    >>> margin = capital.risk_margin(
    ...     model_at, state_at, 0.975, hurdle=0.1, horizon=5.0, key=jax.random.key(0), n=2048
    ... )
    >>> print(f"{margin.value:.1f}")
    0.9
    """
    check_model_at(model_at)
    if not callable(state_at):
        raise TypeError(
            f"`state_at` must be a function of a key and a date, got {type(state_at).__name__}. "
            "For stored scenarios, let it pick one with `jax.random.randint(key, ...)`."
        )
    if discount is not None and not callable(discount):
        raise TypeError(
            f"`discount` must be a function of a date and a state, got {discount!r}. "
            "For a rate of 2%, write `lambda t, state: jnp.exp(-0.02 * t)`."
        )
    rate, end = _one_positive("hurdle", hurdle), _one_positive("horizon", horizon)
    count = scenario_count(n_scenarios)
    time_key, key = jax.random.split(as_key(key))

    dates = None
    if isinstance(times, str):
        check_choice("times", times, ("stratified", "exponential"))
        check_size(count, 1)
        draw = _stratified if times == "stratified" else _exponential
        at, weights = draw(jax.random.uniform(time_key, (count,), rate.dtype), rate, end)
    else:
        dates = as_dates("times", times)
        _check_grid(times, horizon)
        check_size(count, len(dates))
        at, weights = (jnp.broadcast_to(x, (count, len(x))) for x in _left_sum(dates, rate, end))
    is_paired = isinstance(times, str) and times == "stratified"
    outer, place = Scenarios.of(state_at, None, discount, at, key, chunk_size)
    route, work = route_for(model_at, place, alpha, key, n, method, estimator, options)
    launch = Launch("risk_margin", mesh, progress, checkpoint, at.size * work, executor)
    return _margin(launch, outer, Rows((at, None), count), route, key, weights, dates, is_paired)


@launched
def _margin(
    engine: Engine,
    outer: Scenarios,
    rows: Rows,
    route: Route,
    key: PRNGKeyArray,
    weights: Array,
    dates: Array | None,
    paired: bool,
) -> RiskMargin:
    chains = run_chains(engine, outer, rows, route, key)
    alpha = route.level.alpha
    count = len(weights)
    weights = weights.astype(chains.es.dtype) * chains.discount
    return RiskMargin(
        **mean_over_scenarios(chains, weights, alpha, paired=paired),
        _degrees_of_freedom=count - (count // 2 if paired else 1),
        profile=None if dates is None else profile_of(chains, dates, alpha),
    )


@compiled
def _stratified(uniforms: Array, hurdle: Array, horizon: Array) -> tuple[Array, Array]:
    """Times from the exponential law cut off at the horizon, and their weights."""
    count, rate = len(uniforms), stop_gradient(hurdle)
    first = 2 * pair_of(count)
    width = jnp.where(first + 3 == count, 3, 2)
    shares = (first.astype(rate.dtype) + width.astype(rate.dtype) * uniforms) / count
    mass = -jnp.expm1(-rate * horizon.astype(rate.dtype))
    # Rounding must not put a time on the horizon, where a model may divide by zero.
    times = -jnp.log1p(-mass * jnp.minimum(shares, 1 - 16 * jnp.finfo(rate.dtype).eps)) / rate
    weights = mass * _score_weight(times, hurdle)
    return times[:, None], _if_valid(weights, hurdle, horizon)[:, None]


@compiled
def _exponential(uniforms: Array, hurdle: Array, horizon: Array) -> tuple[Array, Array]:
    """Times from the whole exponential law, and weights that are 0 beyond the horizon."""
    horizon = without_derivative(horizon, "For a derivative by `horizon`, use times='stratified'.")
    times = -jnp.log1p(-uniforms) / stop_gradient(hurdle)
    counts = times < horizon.astype(times.dtype)
    # The model need not make sense beyond the horizon, so those chains run at 0.
    weights = jnp.where(counts, _score_weight(times, hurdle), 0)
    return jnp.where(counts, times, 0)[:, None], _if_valid(weights, hurdle, horizon)[:, None]


@compiled
def _left_sum(dates: Array, hurdle: Array, horizon: Array) -> tuple[Array, Array]:
    """The dates, and their weights in a left Riemann sum."""
    hurdle, horizon = hurdle.astype(dates.dtype), horizon.astype(dates.dtype)
    widths = jnp.diff(dates, append=horizon[None])
    weights = hurdle * jnp.exp(-hurdle * dates) * widths
    return dates, _if_valid(jnp.where(dates[0] == 0, weights, jnp.nan), hurdle, widths.min())


def _score_weight(times: Array, hurdle: Array) -> Array:
    """1, with the derivative of the exponential density. So the hurdle rate moves no time."""
    rate = stop_gradient(hurdle)
    return hurdle / rate * jnp.exp((rate - hurdle) * times)


def _if_valid(weights: Array, hurdle: Array, span: Array) -> Array:
    """Traced arguments could not be checked before the run."""
    return jnp.where((hurdle > 0) & (span > 0), weights, jnp.nan)


def _one_positive(name: str, value: Any) -> Array:
    array = as_positive(name, value)
    if array.ndim != 0:
        raise ValueError(
            f"`{name}` must be one number, got shape {array.shape}. Use `jax.vmap` for several."
        )
    return array


def _check_grid(times: Any, horizon: Any) -> None:
    if is_traced((times, horizon)):
        return
    dates = np.asarray(times, float)
    if not (dates[0] == 0 and dates[-1] < float(horizon) < np.inf):
        raise ValueError(
            f"`times` must start at 0 and end before a finite `horizon`, got {dates} and "
            f"{horizon}. Each date stands for the time until the next: try "
            "`np.arange(0, horizon, 0.5)`."
        )
