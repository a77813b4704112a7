"""How losses are drawn, as a value. Questions know this protocol, and no method in particular."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrisk._core import Extensible, Status, is_users_subclass, stop_gradient
from jaxrisk._derivatives import Run
from jaxrisk._engine import Budget, DrawLane, Source, largest_block, on_standard_normals, work_of
from jaxrisk._methods._corrections import with_cost, with_fault
from jaxrisk._methods._request import Request, Size
from jaxrisk._methods._stream import stream, wrong_state
from jaxrisk._methods._subclasses import fingerprint_of
from jaxrisk._model import Entries, LossModel, Model
from jaxrisk._summaries import TailEstimate, TailKernel
from jaxrisk.noise import LANES, draw_lane, fold_in, one_draw, uses_sobol, with_scores

T = TypeVar("T")


class Pilot(NamedTuple):
    """What a method learns before a run.

    Attributes:
        plan: Any pytree of arrays. It carries no derivative, and a run's `state` keeps it.
        cost: The evaluations of the loss that it took. They count towards `n`.
        doubt: A `Status` code for the run, if the pilot has found a fault.
    """

    plan: PyTree = None
    cost: Int[Array, ""] | int = 0
    doubt: Int[Array, ""] | None = None


class Extrapolation(NamedTuple):
    """How a biased method answers a question about the whole law: at several `settings`.

    All settings share their draws. The answer is that at the first, plus the others' differences
    from it times `weights`. `bias_weights` give the bias that is left, and `doubt` its status.
    """

    source_at: Callable[[Array], Source]
    settings: Array
    weights: Array
    bias_weights: Array
    doubt: Status
    cost_of_a_draw: Array

    @property
    def first(self) -> Source:
        return self.source_at(self.settings[0])


class PlannedState(eqx.Module):
    """A run's summary of its draws, and what its pilot learnt."""

    tail: Any
    plan: PyTree
    pilot_cost: Array
    doubt: Array | None = None

    @property
    def alpha(self) -> Array:
        return self.tail.alpha

    @property
    def steps(self) -> Array:
        return self.tail.steps


class Method(Extensible):
    """The base of all methods. To draw a noise in a new way, subclass `Sampling`.

    A question asks for a `plan`, and then for a `source` of weighted losses under that plan. Both
    are called inside compiled code, on a model whose functions have been traced.
    """

    _default_draws: ClassVar[int] = 2**20
    # Why the method serves quantiles and their tails only, if it does.
    _only_for_tails: ClassVar[str | None] = None

    def plan(
        self, model: Any, tails: Float[Array, " levels"], key: PRNGKeyArray, budget: Budget
    ) -> Pilot:
        """Learn what a run needs to know of the tails of these probabilities. By default, nothing.

        `budget.draws` is the size of the run, and `budget.batch_size` that of a block.
        """
        return Pilot()

    def source(self, model: Any, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """The model's losses under `plan`, which may have been made for other parameter values."""
        raise NotImplementedError

    def _aimed_at(self, thresholds: Float[Array, " levels"]) -> Self:
        """A copy whose `plan` is for the tails beyond these losses, if it can find them."""
        return self

    def _extrapolation(
        self, model: Any, plan: PyTree, key: PRNGKeyArray, budget: Budget
    ) -> Extrapolation | None:
        """None if its source has no bias."""
        return None

    @property
    def _rmse(self) -> Array | float:
        """The largest error that the user asked the method for."""
        return math.inf

    def _prepared(self, model: Any, size: Size, key: PRNGKeyArray) -> Self:
        """Ready for a compiled call: its functions traced, and its defaults chosen for `size`.

        It runs as plain Python in every call, and refuses a model that the method does not serve.
        The model's leaves may be mere shapes.
        """
        if not isinstance(model, Model):
            name = type(self).__name__
            raise TypeError(
                f"`method` is {name}, which draws the loss itself, but `model` is a "
                f"{type(model).__name__}, whose loss is a mean over inner draws. Leave `method` "
                f"out, or pass `methods.Multilevel(outer={name}())`."
            )
        if is_users_subclass(self):
            return self._with(_fingerprint=fingerprint_of(self, model, size, key))
        return self

    def _work(self, model: Any, size: Size) -> float:
        """About how many numbers a run draws."""
        return work_of(model, size.n)

    def _largest_block(self, model: Any, key: PRNGKeyArray) -> int:
        """The largest block whose noise fits in memory."""
        return largest_block(one_draw(model.noise, key))

    def _cost_of_a_draw(self, n: Array) -> Array | float:
        """What a result's `cost` counts for each of the first `n` draws of a `source`."""
        return 1.0

    def _state_size(self, model: Any) -> int:
        """The size of a run's state, where that of plain draws is 1."""
        return 1

    @property
    def _shares_draws(self) -> bool:
        """Whether it draws alike for any loss, and so can serve many tails in one run."""
        return False

    def _for_entries(
        self, model: Any, request: Request, key: PRNGKeyArray, state: Any, entries: Entries | None
    ) -> tuple[TailEstimate, Entries]:
        """The estimate for each entry of a loss, along a first axis; and the layout of the loss."""
        assert entries is not None

        def estimate(model: LossModel, request: Request, state: Any) -> TailEstimate:
            return self._run(model, request, key, state).differentiable(request.level.alpha)

        states = entries.joined("state", state)
        return over_entries(estimate, model, request, key, entries.size, states), entries

    def _rougher(self) -> Self | None:
        """The method with twice its bias on the same draws, or None if it has no bias."""
        return None

    def _run(self, model: Any, request: Request, key: PRNGKeyArray, state: Any) -> Run:
        """VaR and ES. By default the source is streamed into the summary."""
        size = self._block_size(model, request, key)
        pilot, request, state = self._start(model, request, key, state, size)
        source = self.source(model, pilot.plan, key, size)
        estimate, replay = stream(source, request, key, state)
        return Run(after_pilot(estimate, pilot, pilot.cost), source, replay, pilot.plan)

    def _block_size(self, model: Any, request: Request, key: PRNGKeyArray) -> int:
        """That of the source. A step of the summary may take several blocks."""
        return request.with_blocks_up_to(self._largest_block(model, key)).budget.batch_size

    def _start(
        self, model: Any, request: Request, key: PRNGKeyArray, state: Any, size: int | None = None
    ) -> tuple[Pilot, Request, Any]:
        """The pilot, or that of `state`; the request less its cost; and the summary so far."""
        if isinstance(state, PlannedState):
            return (
                stop_gradient(Pilot(state.plan, state.pilot_cost, state.doubt)),
                request,
                state.tail,
            )
        tails = stop_gradient(request.level).ravel().tail(model._dtype)
        budget = request.budget if size is None else request.budget.in_batches_of(size)
        pilot = stop_gradient(self.plan(stop_gradient(model), tails, pilot_key(key), budget))
        if pilot.plan is None:
            return pilot, request, state
        if state is not None:
            raise wrong_state(state)
        cost = jnp.asarray(pilot.cost, jnp.int32)
        return pilot._replace(cost=cost), request._replace(budget=request.budget.less(cost)), None

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked again."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed


class Sampling(Method):
    """A method that changes only how the noise is drawn. It also serves as a nested one's `outer`.

    Subclass it and define `sampler`, and `plan` if it needs a pilot. Two class attributes say what
    the draws are like.

    Attributes:
        weighted: The draws come from another law, and their weights are likelihood ratios.
        independent: The draws of a lane are independent. If not, errors come from the spread of
            the 32 lanes, and a run that ends inside a block takes each lane's first draws.
    """

    weighted: ClassVar[bool] = False
    independent: ClassVar[bool] = True

    def sampler(self, noise: PyTree, plan: PyTree, key: PRNGKeyArray, size: int) -> DrawLane:
        """A function `draw(key, block, lane)` that gives `size` draws, and weights or None."""
        raise NotImplementedError

    def source(self, model: Any, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """The model's loss on the draws of `sampler`."""
        return Source.of(
            self._scored_sampler(model.noise, plan, key, block_size // LANES),
            model.loss,
            key,
            block_size,
            weighted=self.weighted,
            replicated=self._is_replicated(model.noise),
        )

    def _run(self, model: Any, request: Request, key: PRNGKeyArray, state: Any) -> Run:
        run = super()._run(model, request, key, state)
        kernel = TailKernel(
            stop_gradient(request.level), run.source.weighted, run.source.replicated
        )
        estimate = self._described(
            run.estimate, stop_gradient(model.noise), key,
            lambda: kernel.gains(run.estimate.state.tail, run.estimate),
        )  # fmt: skip
        return run._replace(estimate=estimate)

    @property
    def _has_pilot(self) -> bool:
        return type(self).plan is not Method.plan

    @property
    def _shares_draws(self) -> bool:
        return not self._has_pilot

    def _described(
        self, estimate: TailEstimate, noise: PyTree, key: PRNGKeyArray, gains: Callable[[], Any]
    ) -> TailEstimate:
        """`estimate`, with what the method has to tell. `gains()` is as `TailKernel.gains`."""
        return estimate

    def _scored_sampler(
        self, noise: PyTree, plan: PyTree, key: PRNGKeyArray, size: int
    ) -> DrawLane:
        """A sampler that is not `weighted` gets weights of 1, which carry any score."""
        if self.weighted:
            return self.sampler(noise, plan, key, size)

        def scored(*place: Array) -> tuple[PyTree, Array | None]:
            return with_scores(noise, lambda x: self.sampler(x, plan, key, size)(*place)[0])

        return scored

    def _is_replicated(self, noise: PyTree) -> bool:
        return uses_sobol(noise) or not self.independent


class Plain(Sampling):
    """Draw the noise as it is. This is the default for a `Model`.

    >>> model = Model(lambda x: x, noise.Normal())
    >>> print(f"{var_es(model, 0.975, key=jax.random.key(0), method=methods.Plain()).es:.1f}")
    2.3
    """

    def sampler(self, noise: PyTree, plan: PyTree, key: PRNGKeyArray, size: int) -> DrawLane:
        """The noise's own draws."""
        return lambda key, block, lane: (draw_lane(noise, key, block, lane, size), None)

    def source(self, model: Any, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """The model's loss on the noise's own draws."""
        return super().source(on_standard_normals(model, key), plan, key, block_size)


def over_entries(
    run: Callable[[LossModel, Request, Any], T],
    model: LossModel,
    request: Request,
    key: PRNGKeyArray,
    count: int,
    states: Any = None,
) -> T:
    """`run(model, request, state)` on each of the `count` entries of a loss, along a first axis.

    Only the choice of the entry is mapped, so the draws and the whole loss are worked out once.
    """
    engine = dataclasses.replace(request.budget.engine, entry_axis="entries")

    def one(place: Array, state: Any) -> T:
        return run(model._entry(place, key), request.on(engine), state)

    return jax.vmap(one, axis_name=engine.entry_axis)(jnp.arange(count, dtype=jnp.int32), states)


def pilot_key(key: PRNGKeyArray) -> PRNGKeyArray:
    # No lane's key is folded from this word.
    return fold_in(key, jnp.asarray(np.uint32(2**32 - 2)))


def after_pilot(estimate: TailEstimate, pilot: Pilot, cost: Array | int) -> Any:
    """`estimate`, with the pilot's `cost` and doubt, and with its plan in the state."""
    if pilot.plan is None:
        return estimate
    state = PlannedState(estimate.state, pilot.plan, jnp.asarray(pilot.cost), pilot.doubt)
    estimate = with_cost(dataclasses.replace(estimate, state=state), jnp.asarray(cost), pilot.cost)
    return estimate if pilot.doubt is None else with_fault(estimate, pilot.doubt)
