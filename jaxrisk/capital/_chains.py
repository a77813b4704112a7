"""One run of an estimator for each scenario and date, cut down to the few numbers that are kept."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import held
from jaxrisk._checks import as_count
from jaxrisk._compile import on_cpu, trace
from jaxrisk._model import Model, traced_scalar
from jaxrisk._result import Status
from jaxrisk.nested import NestedModel, nested_var_es
from jaxrisk.noise._sobol import uses_sobol
from jaxrisk.sa._launch import work_of
from jaxrisk.sa._mesh import Rows
from jaxrisk.sa._scenarios import map_scenarios
from jaxrisk.sa._watch import Engine
from jaxrisk.tail import var_es
from jaxrisk.tail._blocks import chains_at_once
from jaxrisk.tail._errors import LEAST_TAIL_DRAWS
from jaxrisk.tail._estimate import glance_at
from jaxrisk.tail._level import Level
from jaxrisk.tail._tally import ratio

_DEFAULT_DRAWS = 2**13
_MOST_CHAINS = 2**28
# What `var_es` leaves of the bias where a two-point loss jumps at the VaR, which is the worst case:
# 1 / sqrt(2 pi) - 1 / (4 x 1.96), times the gap and the relative error of the tail's mass.
_LEFT_AT_A_GAP = 0.27
# Where the true loss has an atom at the VaR, a nested run sees only 1 / 2.4 of its bias.
_LEFT_AT_AN_ATOM = 1.4


class Chains(NamedTuple):
    """The figures of many runs. All but `discount` and `cost` end with the axes of the levels.

    Attributes:
        chain_bias: The size of the bias that is left in `es` because the run is short.
        inner_bias: The bias that is left in it from inner draws or a regression.
        doubt: The status, less those faults that a mean over many runs judges anew.
    """

    var: Array
    es: Array
    es_stderr: Array
    chain_bias: Array
    inner_bias: Array
    doubt: Array
    discount: Array
    cost: Array


class Route(eqx.Module):
    """How a model's capital is found. Counts among the options must stay fixed numbers."""

    level: Level
    options: dict[str, Any]
    counts: tuple[tuple[str, int], ...] = eqx.field(static=True)
    estimator: Callable[..., Any] | None = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)

    @classmethod
    def of(
        cls, alpha: Any, n: Any, estimator: Any, chunk_size: Any, options: dict[str, Any]
    ) -> Self:
        if estimator is not None and not callable(estimator):
            raise TypeError(
                f"`estimator` must be a function such as `jaxrisk.regression_var_es`, or None, got "
                f"{estimator!r}."
            )
        given = options | {"n": _DEFAULT_DRAWS if n is None else n}
        counts = {
            name: as_count(name, value)
            for name, value in given.items()
            if (name in ("n", "block_size") or name.startswith("n_"))
            and not (value is None or callable(value))
        }
        rest = {name: value for name, value in given.items() if name not in counts}
        chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        return cls(Level.of(alpha), rest, tuple(sorted(counts.items())), estimator, chunk_size)

    def work(self, chains: int) -> float:
        return work_of(None, chains * dict(self.counts)["n"] * dict(self.counts).get("n_inner", 1))

    def run(self, model: Any, key: PRNGKeyArray, discount: Array) -> Chains:
        if not isinstance(model, Model | NestedModel):
            raise TypeError(
                "`model_at(t, state)` must return a `jaxrisk.Model` or a `jaxrisk.NestedModel`, "
                f"got {type(model).__name__}. Wrap a loss with `Model(loss, noise)`."
            )
        default: Any = var_es if isinstance(model, Model) else nested_var_es
        estimator = self.estimator or default
        counts = dict(self.counts)
        estimate: Any = estimator(model, self.level.alpha, key=key, **counts, **self.options)
        still, tail = held(estimate), held(self.level).tail(estimate.es.dtype)
        tail_draws = float(counts["n"]) * tail
        mass_error = jnp.sqrt((1 - tail) / tail_draws)

        # `var_es` gives back the bias of a straight quantile function. What is left is its bend.
        _, down, up, _ = jnp.moveaxis(still._errors.var_reach, -1, 0)
        chain_bias = _LEFT_AT_A_GAP * jnp.abs(up - down) * mass_error

        es, inner_bias = estimate.es, getattr(still, "es_bias", jnp.zeros_like(tail))
        if estimator is nested_var_es and not uses_sobol(model.inner):  # pyright: ignore[reportAttributeAccessIssue]
            # The next term is smaller by about the bias over the tail's scale at the VaR.
            es, scale = es - inner_bias, still.var_stderr / mass_error
            inner_bias *= jnp.minimum(ratio(inner_bias, 2 * scale), _LEFT_AT_AN_ATOM)

        # On an atom, few draws beyond the VaR make a run noisy, but not biased.
        is_noisy = (still.status == int(Status.FEW_TAIL_DRAWS)) & (tail_draws >= LEAST_TAIL_DRAWS)
        doubt = jnp.where(is_noisy | (still.status == int(Status.INNER_BIAS)), 0, still.status)
        return Chains(
            estimate.var, es, still.es_stderr, chain_bias, inner_bias, doubt,
            discount.astype(es.dtype), still.cost,
        )  # fmt: skip


def check_size(scenarios: int, dates: int) -> None:
    if scenarios * dates > _MOST_CHAINS:
        raise ValueError(
            f"{scenarios:,} scenarios at {dates:,} dates make more than {_MOST_CHAINS:,} chains. "
            "Lower `n_scenarios`, or split the run."
        )


def run_chains(
    engine: Engine,
    model_at: Callable[[Array, Any], Any],
    state_at: Callable[[PRNGKeyArray, Array], PyTree] | None,
    discount: Callable[[Array, Any], Any] | None,
    scenarios: Rows,
    route: Route,
    key: PRNGKeyArray,
) -> Chains:
    """The chains of all the devices, with the axes (scenario, date) in front.

    `scenarios` holds their times, and with no `state_at` their states too.
    """
    outer_key, inner_key = jax.random.split(key)
    devices, (own, dates) = engine.devices, scenarios.tree[0].shape

    def one(row: tuple[Array, Array, PyTree]) -> Chains:
        number, t, state = row
        if state_at is not None:
            place = jax.random.fold_in(outer_key, number // dates), t
            state = trace("state_at", state_at, *place)(*place)
        factor = jnp.ones_like(t)
        if discount is not None:
            factor = traced_scalar("discount", discount, t, state)(t, state)
        return route.run(model_at(t, state), jax.random.fold_in(inner_key, number), factor)

    numbers = devices.index * (own * dates) + jnp.arange(own * dates, dtype=jnp.int32)
    rows = numbers, *jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), scenarios.tree)
    first = jax.tree.map(lambda x: x[0], rows)
    traced = trace("model_at", one, first)
    # One chain's blocks fill a CPU already.
    size = route.chunk_size or (1 if on_cpu() else chains_at_once(traced, first))
    chains = map_scenarios(traced, rows, scenarios.count * dates, size, engine, glance_at)
    return jax.tree.map(
        lambda x: x.reshape(-1, dates, *x.shape[1:])[: scenarios.count], devices.gather(chains)
    )
