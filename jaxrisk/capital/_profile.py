"""`economic_capital`: conditional ES along outer scenarios and dates."""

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
    TableLike,
    TreeLabels,
    as_count,
    as_floats,
    as_key,
    check_rising,
    column,
    is_traced,
    key_column,
    read,
    read_tree,
)
from jaxrisk._engine import Engine, Launch, Rows, launched
from jaxrisk._methods import Method
from jaxrisk._model import LossModel, check_model_at
from jaxrisk._summaries import TailEstimate
from jaxrisk.capital._chains import Chains, Scenarios, check_size, run_chains
from jaxrisk.capital._mean import ScenarioMean, mean_over_scenarios
from jaxrisk.capital._route import Route, route_for

# As many paths of the market as Barrera et al. (2018) take.
DEFAULT_SCENARIOS = 1024


class CapitalProfile(ScenarioMean):
    """Economic capital through time. Arrays end with the axes of `alpha`.

    Attributes:
        times: The time of each date.
        es: The capital, by scenario and date.
        es_stderr: Its inner noise.
        var: The VaR, by scenario and date.
        mean: The mean capital by date. `stderr`, `interval` and `status` are for this.
        bias: The likely size of the bias that is left in `mean`, which `stderr` leaves out.
        cost: The sum of the chains' costs.
    """

    times: Array
    var: Array
    es: Array
    es_stderr: Array

    @property
    def mean(self) -> Array:
        return self._mean

    def band(self, share: float = 0.9) -> tuple[Array, Array]:
        """At each date, the range (low, high) of the middle `share` of the scenarios' capital.

        Inner noise widens it, unless `es_stderr` is small beside it.
        """
        if is_traced(share) or np.ndim(share) != 0 or not 0 < share < 1:
            raise ValueError(f"`share` must be a number between 0 and 1, such as 0.9, got {share}.")
        edges = np.array([1 - share, 1 + share], self.es.dtype) / 2
        low, high = jnp.quantile(self.es, edges, axis=self.times.ndim - 1)
        return low, high

    def _columns(self) -> Columns:
        dates = np.repeat(np.ravel(self.times), self.mean.size // self.times.size)
        low, high = self.band(0.9)
        return (
            key_column("time", dates, "{:.4g}")
            | self._columns_for("mean")
            | column("90% band", {"band low": low, "band high": high}, "[{:.4g}, {:.4g}]")
        )


def economic_capital(
    model_at: Callable[[Array, PyTree], LossModel],
    state_at: Any,
    alpha: LevelsLike,
    *,
    times: Any,
    key: PRNGKeyArray,
    n_scenarios: int | float | None = None,
    n: int | float | None = None,
    method: Method | None = None,
    estimator: Callable[..., TailEstimate] | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
    **options: Any,
) -> CapitalProfile:
    """The ES of `model_at(t, state)` at each date, in each of many outer scenarios.

    Each scenario and date has a chain of its own. Chains run a few at a time, so memory holds
    little but the results.

    Args:
        model_at: From a date and a state, the `Model` or `NestedModel` of the loss that follows.
        state_at: `state_at(key, t)` draws the state at `t`. A scenario has one key for all its
            dates. Or stored states: an array or a table with the axes (scenario, date, ...), or a
            tuple or dict of them.
        times: The time of each date, rising.
        n_scenarios: 1,024 by default, or as many as are stored.
        n: Draws for each chain; 2^13 by default.
        method: One of `jaxrisk.methods`. The default is `Plain()` for a `Model`, and `Nested()` for
            a `NestedModel`, since most of its bias can be taken off.
        estimator: In place of `method`, a function that is called as `var_es` is.
        chunk_size: Chains run at once. It changes no draw. By default one on a CPU, and elsewhere
            as many as fit a fixed amount of memory.
        mesh: Its devices share the scenarios. It changes no draw.
        executor: For models in NumPy, as in `var_es`.
        options: `rtol`, `atol` or `block_size` for each chain. With no `method`, others go to the
            default one or to the `estimator`.

    >>> def state_at(key, t):
    ...     return jnp.exp(0.2 * jnp.sqrt(t) * jax.random.normal(key) - 0.02 * t)
    >>> def model_at(t, book):
    ...     return Model(lambda x: book * x, noise.Normal())
    >>> profile = capital.economic_capital(
    ...     model_at, state_at, 0.975, times=[0, 1], key=jax.random.key(0), n=2048
    ... )
    >>> print(profile.es.shape, f"{profile.mean[0]:.1f}")
    (1024, 2) 2.3
    """
    check_model_at(model_at)
    dates, stored = as_dates("times", times), None
    date_labels, labels = None, TreeLabels({})
    if callable(state_at):
        count = scenario_count(DEFAULT_SCENARIOS if n_scenarios is None else n_scenarios)
    else:
        stored, (_, date_labels), labels = read_tree("state_at", state_at, 2)
        check_rising("state_at", date_labels)
        count = _stored_count(stored, len(dates), n_scenarios)
        state_at = None
    check_size(count, len(dates))
    key = as_key(key)
    outer, place = Scenarios.of(state_at, stored, None, dates, key, chunk_size)
    place = place._replace(labels=labels)
    route, work = route_for(model_at, place, alpha, key, n, method, estimator, options)
    work *= count * len(dates)
    launch = Launch("economic_capital", mesh, progress, checkpoint, work, executor)
    rows = Rows((jnp.broadcast_to(dates, (count, len(dates))), jax.tree.leaves(stored)), count)
    profile = _capital(launch.on_mesh_of(stored), outer, rows, dates, route, key)
    return profile._labelled(date_labels)


@launched
def _capital(
    engine: Engine, outer: Scenarios, rows: Rows, dates: Array, route: Route, key: PRNGKeyArray
) -> CapitalProfile:
    chains = run_chains(engine, outer, rows, route, key)
    return profile_of(chains, dates, route.level.alpha)


def profile_of(chains: Chains, dates: Array, alpha: Array) -> CapitalProfile:
    """The mean over the scenarios at each date."""

    def at_date(chains: Chains) -> dict[str, Any]:
        chains = jax.tree.map(lambda x: x[:, None], chains)
        return mean_over_scenarios(chains, jnp.ones_like(chains.discount), alpha)

    fields = jax.vmap(at_date, in_axes=1)(chains)
    fields["cost"] = fields["cost"].sum()
    return CapitalProfile(
        **fields,
        _degrees_of_freedom=len(chains.es) - 1,
        times=dates,
        var=chains.var,
        es=chains.es,
        es_stderr=chains.es_stderr,
    )


def scenario_count(n_scenarios: int | float | None) -> int:
    return as_count("n_scenarios", n_scenarios, least=2)


def as_dates(name: str, value: object) -> Array:
    dates = as_floats(name, value)
    if dates.ndim != 1 or dates.size == 0:
        raise ValueError(f"`{name}` must be a list of dates such as [0, 0.5, 1], got {value!r}.")
    if not is_traced(value):
        host = np.asarray(read(name, value).values, float)
        if not (np.isfinite(host).all() and host[0] >= 0 and np.all(np.diff(host) > 0)):
            raise ValueError(f"`{name}` must be finite, rising and not negative, got {host}.")
    return dates


def _stored_count(states: TableLike, dates: int, n_scenarios: int | float | None) -> int:
    shapes = sorted({x.shape[:2] for x in jax.tree.leaves(states)})
    if len(shapes) != 1 or shapes[0][1:] != (dates,):
        raise ValueError(
            "`state_at` must be a function of a key and a date, or arrays whose first axes are "
            f"(scenarios, {dates} dates). Its arrays start with {shapes}."
        )
    count = scenario_count(shapes[0][0])
    if n_scenarios is not None and scenario_count(n_scenarios) != count:
        raise ValueError(
            f"`n_scenarios` is {n_scenarios}, but {count} scenarios are stored. Leave it out."
        )
    return count
