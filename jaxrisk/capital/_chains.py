"""One run for each scenario and date, cut down to the few numbers that are kept.

The problem. Economic capital is an ES given the state, so its mean over states is a nested
expectation with an ES inside. Barrera et al. (2018) call each inner run a chain.

A mean over many chains averages out their noise but not their bias, which a single run could
ignore. So `chain_of` takes off what is known of each chain's bias, and keeps the size of the rest.
The cost is that of scenarios x dates runs. Memory holds a few numbers for each.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    ScalarLike,
    Status,
    Traced,
    as_count,
    in_order_of,
    on_cpu,
    stop_gradient,
    trace_afresh,
)
from jaxrisk._engine import Engine, Rows, map_scenarios
from jaxrisk._model import traced_scalar
from jaxrisk._summaries import LEAST_TAIL_DRAWS, Level, TailEstimate, progress_metrics
from jaxrisk.capital._route import Place, Route
from jaxrisk.nested import less_inner_bias

# Chains are numbered in an int32, padding included.
_MOST_CHAINS = 2**28
# What `var_es` leaves of the bias where a two-point loss jumps at the VaR, which is the worst case:
# 1 / sqrt(2 pi) - 1 / (4 x 1.96), times the gap and the relative error of the tail's mass.
_LEFT_AT_A_GAP = 0.27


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


class Scenarios(eqx.Module):
    """The user's functions of the outer scenario, traced. Without `state_at`, states are stored."""

    state_at: Traced | None
    discount: Traced | None
    chunk_size: int | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        state_at: Callable[[PRNGKeyArray, Array], PyTree] | None,
        stored: PyTree,
        discount: Callable[[Array, PyTree], ScalarLike] | None,
        dates: Array,
        key: PRNGKeyArray,
        chunk_size: int | None,
    ) -> tuple[Self, Place]:
        """Trace the functions. The second result describes the arguments of `model_at`."""
        t, drawn = jax.ShapeDtypeStruct((), dates.dtype), None
        if state_at is None:
            state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), stored)
            state = in_order_of(stored, state)
        else:
            # Tracing sorts the keys of a dict, so the state is also kept as the user wrote it.
            made = []

            def noted(key: PRNGKeyArray, t: Array) -> PyTree:
                made.append(state_at(key, t))
                return jax.tree.map(jnp.asarray, made[0])

            drawn = trace_afresh("state_at", noted, key, t)
            state = in_order_of(made[0], drawn.output)
        factor = discount and traced_scalar("discount", discount, t, state)
        chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)

        def example() -> tuple[Array, PyTree]:
            date = dates.ravel()[0]
            if drawn is None:
                return date, jax.tree.map(lambda x: x[0, 0], stored)
            return date, drawn(key, date)

        return cls(drawn, factor, chunk_size), Place((t, state), example)


def check_size(scenarios: int, dates: int) -> None:
    if scenarios * dates > _MOST_CHAINS:
        raise ValueError(
            f"{scenarios:,} scenarios at {dates:,} dates make more than {_MOST_CHAINS:,} chains. "
            "Lower `n_scenarios`, or split the run."
        )


def run_chains(
    engine: Engine, outer: Scenarios, rows: Rows, route: Route, key: PRNGKeyArray
) -> Chains:
    """The chains of all the devices, with the axes (scenario, date) in front.

    `rows` holds their times, and any stored states.
    """
    outer_key, inner_key = jax.random.split(key)
    devices, (own, dates) = engine.devices, rows.tree[0].shape

    def one(row: tuple[Array, Array, PyTree]) -> Chains:
        number, t, state = row
        if outer.state_at is not None:
            state = outer.state_at(jax.random.fold_in(outer_key, number // dates), t)
        factor = jnp.ones_like(t) if outer.discount is None else outer.discount(t, state)
        estimate = route.estimate(t, state, jax.random.fold_in(inner_key, number))
        return chain_of(estimate, route.level, route.draws, factor)

    numbers = devices.row_numbers(own * dates)
    flat = numbers, *jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), rows.tree)
    # One chain's blocks fill a CPU already.
    size = outer.chunk_size or (1 if on_cpu() else None)
    chains = map_scenarios(one, flat, rows.count * dates, size, engine, progress_metrics)
    return jax.tree.map(
        lambda x: x.reshape(-1, dates, *x.shape[1:])[: rows.count], devices.gather(chains)
    )


def chain_of(estimate: TailEstimate, level: Level, draws: Array, discount: Array) -> Chains:
    """What a mean over many runs keeps of one that made `draws` draws."""
    still, tail = stop_gradient(estimate), stop_gradient(level).tail(estimate.es.dtype)
    tail_draws = draws.astype(tail.dtype) * tail
    # The relative error of the tail's mass: that of plain draws, unless the ES shows it to be less.
    mass_error = jnp.fmin(
        jnp.sqrt((1 - tail) / tail_draws), still.es_stderr / (still.es - still.var)
    )

    # A run gives back the bias of a straight quantile function. What is left is its bend.
    _, down, up, _ = jnp.moveaxis(still._errors.var_reach, -1, 0)
    chain_bias = _LEFT_AT_A_GAP * jnp.abs(up - down) * mass_error
    es, inner_bias = less_inner_bias(estimate, still.var_stderr / mass_error)

    # On an atom, few draws beyond the VaR make a run noisy, but not biased.
    is_noisy = (still.status == int(Status.FEW_TAIL_DRAWS)) & (tail_draws >= LEAST_TAIL_DRAWS)
    doubt = jnp.where(is_noisy | (still.status == int(Status.INNER_BIAS)), 0, still.status)
    return Chains(
        estimate.var, es, still.es_stderr, chain_bias, inner_bias, doubt,
        discount.astype(es.dtype), still.cost,
    )  # fmt: skip
