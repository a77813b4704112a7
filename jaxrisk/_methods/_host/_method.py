"""Any way to draw a noise, for a model in NumPy. JAX draws the noise, and the host prices it.

The parts are those of a run in JAX, in NumPy and float64. `_source.py` hands blocks to the workers,
each of which reduces its losses to a digest (`_state.py`), and `_stream.py` merges the digests in
order. A bracket would not do here: it must see the blocks one after another, and workers do not.
"""

import dataclasses
import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import compiled, to_device, trace
from jaxrisk._engine import (
    LARGEST_HOST_BLOCK,
    Blocks,
    Budget,
    Engine,
    Job,
    ask_host,
    current_farm,
    serve,
    stacked,
)
from jaxrisk._methods._host._source import HostSource, draws_in, reduced
from jaxrisk._methods._host._stream import HostRun, stream_on_host, streams_on_host
from jaxrisk._methods._method import Method, Plain, Sampling, is_replicated, prepared, with_fields
from jaxrisk._methods._pilot import Pilot, after_pilot, pilot_or_resumed
from jaxrisk._methods._request import Call, Request
from jaxrisk._model import Entries, HostModel, Model, as_positions, traced_as
from jaxrisk._summaries import TailEstimate
from jaxrisk.noise import LANES, one_draw

# The draws of one block, in float64.
_MOST_BYTES = 2**23
# Enough for the workers of a usual pool to share a round.
_JOBS_A_PILOT_ROUND = 16


class OnHost(Method):
    """`method`, for a `HostModel`. Unless it keeps `only_top`, a run can give any quantile."""

    method: Sampling
    only_top: bool = eqx.field(static=True, default=True)

    def plan(
        self, model: Any, tails: Float[Array, " levels"], key: PRNGKeyArray, budget: Budget
    ) -> Pilot:
        """The method's own pilot, which asks the host for its losses."""
        if not self.method.has_pilot:
            return Pilot()
        arguments = self.method, model.noise, tails, key, budget.on(Engine())
        return serve(functools.partial(_plan, *arguments), functools.partial(_total_losses, model))

    def source(self, model: Any, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Any:
        """A `HostSource`."""
        if model.noise is None:
            return HostSource(model, None, block_size, False, False)
        draws = self.method, _drawing(model, key), plan
        size = min(block_size, self.largest_block(model, key))
        replicated = is_replicated(self.method, model.noise)
        return HostSource(model, draws, size, self.method.weighted, replicated)

    def blocks(self, model: HostModel, request: Request, key: PRNGKeyArray) -> Blocks:
        """How the request's draws are cut up."""
        n, farm = draws_in(request.budget), current_farm()
        if request.fixed_block:
            return Blocks.even(n, request.budget.batch_size)
        return Blocks.growing(
            n,
            self.largest_block(model, key),
            in_a_scenario=farm is not None and farm.monitor is None,
            may_stop=request.tolerance is not None,
        )

    def prepare(self, model: Any, call: Call, key: PRNGKeyArray) -> Self:
        name = type(self.method).__name__
        if not isinstance(self.method, Sampling):
            raise TypeError(
                f"`method` is {name}, which does not serve a model in NumPy. Leave it out, or pass "
                "`methods.Importance()`."
            )
        if model.noise is not None:
            return with_fields(self, method=prepared(self.method, _drawing(model, key), call, key))
        if type(self.method) is not Plain:
            raise TypeError(
                f"`method` is {name}, which changes how the noise is drawn, but this model draws "
                "for itself. Keep the noise apart, with `Model.from_numpy(price, noise)`."
            )
        return self

    def work(self, model: Any, call: Call) -> float:
        return 0.0

    def largest_block(self, model: Any, key: PRNGKeyArray) -> int:
        width = 8 * sum(math.prod(x.shape) for x in jax.tree.leaves(model.draw))
        fits = 1 << max((_MOST_BYTES // max(width, 1)).bit_length() - 1, 0)
        return max(LANES, min(fits, LARGEST_HOST_BLOCK))

    def state_size(self, model: Any) -> int:
        """That of a run's state at one level, where a model in JAX has 1."""
        replicated = model.noise is not None and is_replicated(self.method, model.noise)
        return 3 * (1 + LANES * replicated)

    @property
    def has_pilot(self) -> bool:
        return self.method.has_pilot

    def run_by_entry(
        self, model: Any, request: Request, key: PRNGKeyArray, state: PyTree
    ) -> tuple[TailEstimate, Entries]:
        """The estimate for each entry of a loss, along a first axis; and the layout of the loss."""
        source = self.source(model, None, key, request.budget.batch_size)._replace(by_entry=True)
        blocks = self.blocks(model, request, key)
        runs, entries = streams_on_host(source, request, blocks, key, state, self.only_top)
        estimates = [run.estimate for run in runs]
        return estimates[0] if entries.is_one_loss else stacked(estimates), entries

    def run(self, model: Any, request: Request, key: PRNGKeyArray, state: PyTree) -> Any:
        pilot = Pilot()
        if self.method.has_pilot:
            pilot, request, state = pilot_or_resumed(self.plan, model, request, key, state)
        source = self.source(model, pilot.plan, key, request.budget.batch_size)
        blocks = self.blocks(model, request, key)
        run: HostRun = stream_on_host(source, request, blocks, key, state, self.only_top)
        if pilot.plan is None:
            return run
        # The state stays out of JAX, which would round it.
        bare = dataclasses.replace(run.estimate, state=None)
        gains = to_device(tuple(run.summariser.gains(run.digests, run.exact)))
        estimate = _after_pilot(self.method, bare, pilot, gains, model.noise, key)
        state = dataclasses.replace(estimate.state, tail=run.estimate.state)
        return run._replace(estimate=dataclasses.replace(estimate, state=state), plan=pilot.plan)


def _drawing(model: HostModel, key: PRNGKeyArray) -> Model:
    """A traced model whose loss is its draw, so that any method's source gives the draws."""
    return Model(traced_as(as_positions, "noise", lambda x: x, model.draw), model.noise)


@compiled
def _plan(
    method: Method, noise: PyTree, tails: Array, key: PRNGKeyArray, budget: Budget, ticket: Array
) -> Pilot:
    def loss(x: PyTree) -> Array:
        row = jnp.concatenate([jnp.ravel(part).astype(tails.dtype) for part in jax.tree.leaves(x)])
        return ask_host(ticket, row)

    return method.plan(Model(trace("loss", loss, one_draw(noise, key)), noise), tails, key, budget)


@compiled
def _after_pilot(
    method: Sampling,
    estimate: TailEstimate,
    pilot: Pilot,
    gains: PyTree,
    noise: PyTree,
    key: PRNGKeyArray,
) -> TailEstimate:
    estimate = after_pilot(estimate, pilot, pilot.cost)
    return method._described(estimate, noise, key, lambda: gains)


def _total_losses(model: HostModel, rows: np.ndarray) -> np.ndarray:
    """For the draws of one round of a pilot, each of which comes as a flat row."""
    farm, (shapes, structure) = current_farm(), jax.tree.flatten(model.draw)
    assert farm is not None
    columns = np.split(rows, np.cumsum([math.prod(x.shape) for x in shapes])[:-1], axis=1)
    blocks = Blocks.even(len(rows), max(LANES, len(rows) // _JOBS_A_PILOT_ROUND))

    def job(block: int) -> Job:
        own = slice(blocks.start(block), blocks.start(block + 1))
        draws = (x[own].reshape(-1, *like.shape) for x, like in zip(columns, shapes, strict=True))
        batch = model._priced(structure.unflatten(draws), None, own.stop - own.start)
        return functools.partial(reduced, _totals, [batch], with_checksum=farm.file is not None)

    parts = farm.fold(job, blocks, lambda done, new, _: [*done, new.value], [], context=rows).state
    return np.concatenate(parts)


def _totals(losses: np.ndarray, weights: None) -> np.ndarray:
    return losses.reshape(len(losses), -1).sum(1)
