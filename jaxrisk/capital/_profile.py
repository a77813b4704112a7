"""`economic_capital`: conditional ES along outer scenarios and dates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_array, as_count, as_floats, as_key, is_traced
from jaxrisk._model import check_model_at
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk._table import shown
from jaxrisk.capital._chains import Chains, Route, check_size, run_chains
from jaxrisk.capital._mean import ScenarioMean, mean_over_scenarios
from jaxrisk.sa._launch import Launch, launched
from jaxrisk.sa._mesh import Rows
from jaxrisk.sa._watch import Engine
from jaxrisk.tail import TailEstimate

DEFAULT_SCENARIOS = 1024


class CapitalProfile(ScenarioMean):
    """Economic capital through time. Arrays end with the axes of `alpha`.

    Attributes:
        es: The capital, by scenario and date. `es_stderr` is its inner noise, and `var` the VaR.
        mean: Its mean over the scenarios, by date. `stderr`, `interval` and `status` are for this.
        bias: The likely size of the bias that is left in `mean`, which `stderr` leaves out.
        cost: The sum of the chains' costs.
    """

    dates: Array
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
        low, high = jnp.quantile(self.es, edges, axis=self.dates.ndim - 1)
        return low, high

    def _columns(self) -> dict[str, list[str]]:
        dates = np.repeat(np.ravel(self.dates), self.mean.size // self.dates.size)
        bands = zip(*map(shown, self.band(0.9)), strict=True)
        return (
            {"date": [f"{date:.4g}" for date in shown(dates)]}
            | self._columns_for("mean")
            | {"90% band": [f"[{low:.4g}, {high:.4g}]" for low, high in bands]}
        )


def economic_capital(
    model_at: Callable[[Array, Any], Any],
    state_at: Any,
    alpha: Any,
    *,
    dates: Any,
    key: PRNGKeyArray,
    n_scenarios: int | float | None = None,
    n: int | float | None = None,
    estimator: Callable[..., TailEstimate] | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    **options: Any,
) -> CapitalProfile:
    """The ES of `model_at(t, state)` at each date, in each of many outer scenarios.

    Each scenario and date has a chain of its own. Chains run a few at a time, so memory holds
    little but the results.

    Args:
        model_at: From a date and a state, the `Model` or `NestedModel` of the loss that follows.
        state_at: `state_at(key, t)` draws the state at `t`. A scenario has one key for all its
            dates. Or stored states: an array with the axes (scenario, date, ...), or a tuple or
            dict of such arrays.
        n_scenarios: 1,024 by default, or as many as are stored.
        n: Draws for each chain; 2^13 by default.
        estimator: By default `var_es` for a `Model`, and `nested_var_es` for a `NestedModel`.
            Pass `regression_var_es` to regress the liabilities.
        chunk_size: Chains run at once. It changes no draw. By default one on a CPU, and elsewhere
            as many as fit a fixed amount of memory.
        mesh: Its devices share the scenarios. It changes no draw.
        options: For the estimator, such as `n_inner=` or `basis=`.
    """
    check_model_at(model_at)
    dates, stored = as_dates("dates", dates), None
    if callable(state_at):
        count = scenario_count(DEFAULT_SCENARIOS if n_scenarios is None else n_scenarios)
    else:
        stored, count = _stored(state_at, len(dates), n_scenarios)
        state_at = None
    check_size(count, len(dates))
    route = Route.of(alpha, n, estimator, chunk_size, options)
    launch = Launch("economic_capital", mesh, progress, checkpoint, route.work(count * len(dates)))
    scenarios = Rows((jnp.broadcast_to(dates, (count, len(dates))), stored), count)
    return _capital(
        launch.on_mesh_of(stored), model_at, state_at, scenarios, dates, route, as_key(key)
    )


@launched
def _capital(
    engine: Engine,
    model_at: Callable[[Array, Any], Any],
    state_at: Callable[[PRNGKeyArray, Array], Any] | None,
    scenarios: Rows,
    dates: Array,
    route: Route,
    key: PRNGKeyArray,
) -> CapitalProfile:
    chains = run_chains(engine, model_at, state_at, None, scenarios, route, key)
    return profile_of(chains, dates, route.level.alpha)


def profile_of(chains: Chains, dates: Array, alpha: Array) -> CapitalProfile:
    def at_date(chains: Chains) -> dict[str, Any]:
        chains = jax.tree.map(lambda x: x[:, None], chains)
        return mean_over_scenarios(chains, jnp.ones_like(chains.discount), alpha)

    fields = jax.vmap(at_date, in_axes=1)(chains)
    fields["cost"] = fields["cost"].sum()
    return CapitalProfile(
        **fields,
        _degrees_of_freedom=len(chains.es) - 1,
        dates=dates,
        var=chains.var,
        es=chains.es,
        es_stderr=chains.es_stderr,
    )


def scenario_count(n_scenarios: Any) -> int:
    return as_count("n_scenarios", n_scenarios, least=2)


def as_dates(name: str, value: Any) -> Array:
    dates = as_floats(name, value)
    if dates.ndim != 1 or dates.size == 0:
        raise ValueError(f"`{name}` must be a list of dates such as [0, 0.5, 1], got {value!r}.")
    if not is_traced(value):
        host = np.asarray(value, float)
        if not (np.isfinite(host).all() and host[0] >= 0 and np.all(np.diff(host) > 0)):
            raise ValueError(f"`{name}` must be finite, rising and not negative, got {host}.")
    return dates


def _stored(states: Any, dates: int, n_scenarios: Any) -> tuple[Any, int]:
    states = jax.tree.map(
        lambda x: as_array("state_at", x), states, is_leaf=lambda x: isinstance(x, list)
    )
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
    return states, count
