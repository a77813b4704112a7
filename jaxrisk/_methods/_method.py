"""The protocol of methods, which say how a model's losses are drawn.

A question knows this protocol and no method in particular. It calls `prepare` in Python, and then
in compiled code `plan`, for a pilot, and `source`, for blocks of weighted losses under that plan.
If the losses are biased, as means of inner draws are, `extrapolation` says how to measure that.
`run` puts these together for VaR and ES. All our own methods are written against these members.
"""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import Extensible, depends_on, is_users_subclass, stop_gradient
from jaxrisk._derivatives import Run
from jaxrisk._engine import (
    Budget,
    DrawLane,
    Source,
    largest_block,
    on_standard_normals,
    traced_draw,
    work_of,
)
from jaxrisk._methods._corrections import with_cost
from jaxrisk._methods._extrapolation import Extrapolation, with_bias_checked
from jaxrisk._methods._pilot import Pilot, after_pilot, pilot_or_resumed
from jaxrisk._methods._request import Call, Request
from jaxrisk._methods._stream import stream
from jaxrisk._methods._subclasses import fingerprint_of
from jaxrisk._model import LossModel, Model
from jaxrisk._summaries import TailEstimate, TailKernel
from jaxrisk.noise import LANES, draw_lane, one_draw, uses_sobol, with_scores

M = TypeVar("M", bound="Method")


class Method(Extensible):
    """The base of all methods. Subclass it, and define `source`; the other members are optional.

    It is an Equinox module, so sizes are static fields. To change only how a noise is drawn,
    subclass `Sampling`. All members but `prepare` and `work` are called inside compiled code.

    Attributes:
        default_draws: The `n` of a call that gives none.
        only_for_tails: If the method serves one tail at a time and nothing else, the reason why.
    """

    default_draws: ClassVar[int] = 2**20
    only_for_tails: ClassVar[str | None] = None

    def prepare(self, model: Any, call: Call, key: PRNGKeyArray) -> Self:
        """The method as it is to run in this call. It raises if it does not serve the model.

        This is the place to choose sizes from `call.n`. The model's leaves may be mere shapes.
        """
        return self

    def plan(
        self, model: Any, tails: Float[Array, " levels"], key: PRNGKeyArray, budget: Budget
    ) -> Pilot:
        """Learn what a run needs to know of the tails of these probabilities. By default, nothing.

        `tails` holds 1 - alpha for each level. `budget.draws` is the size of the run, and
        `budget.batch_size` that of a block. What is learnt goes in the `plan` of a `Pilot`.
        """
        return Pilot()

    def source(self, model: Any, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """The model's losses under `plan`, which may have been made for other parameter values.

        Build it with `Source.of` and `draw_lane`. Of a `NestedModel`, `realised` and `discount` are
        here functions of the outer draw. The loss must itself subtract `present`, which is an array
        or a `Model` whose mean it is.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `source`.")

    def extrapolation(
        self, model: Any, plan: PyTree, key: PRNGKeyArray, budget: Budget
    ) -> Extrapolation | None:
        """How to measure the bias of `source`, in blocks of `budget.batch_size`.

        With None, the losses are taken to be exact, and a biased figure may be `ok`.
        """
        return None

    def run(self, model: Any, request: Request, key: PRNGKeyArray, state: PyTree) -> Run:
        """VaR and ES, in the `estimate` of a named tuple. `request` holds the call's arguments.

        By default it runs the pilot, streams the source into a summary, and checks any bias.
        The tuple's class is private, so an override calls `super().run` and uses `_replace`.
        """
        size = block_size_of(self, model, request, key)
        pilot, request, state = pilot_or_resumed(self.plan, model, request, key, state, size)
        source = self.source(model, pilot.plan, key, size)
        estimate, replay = stream(source, request, key, state)
        cost, es_bias = self.cost_of_a_draw(estimate.cost), None
        if (how := self.extrapolation(model, pilot.plan, key, replay.budget)) is not None:
            estimate, es_bias = with_bias_checked(estimate, how, replay)
            cost += how.cost_of_a_draw
        estimate = after_pilot(with_cost(estimate, 0, times=cost), pilot, pilot.cost)
        return Run(estimate, source, replay, pilot.plan, es_bias=es_bias)

    @property
    def has_pilot(self) -> bool:
        """Whether its draws depend on the loss. If not, many losses can share them."""
        return type(self).plan is not Method.plan

    def cost_of_a_draw(self, n: Array) -> Array | float:
        """The mean cost of the first `n` draws of `source`, such as their cash flows."""
        return 1.0

    def largest_block(self, model: Any, key: PRNGKeyArray) -> int:
        """The most draws in a block, a power of two. By default their noise takes up to 8 MB."""
        return largest_block(one_draw(model._outer_noise, key))

    def work(self, model: Any, call: Call) -> float:
        """Roughly how many numbers the call draws. A long call listens for Ctrl-C."""
        return work_of(model._outer_noise, call.n)


class Sampling(Method):
    """A method that changes only how the noise is drawn. It also serves as a nested one's `outer`.

    Subclass it and define `sampler`, and `plan` if it needs a pilot. Two class attributes say what
    the draws are like.

    Attributes:
        weighted: The draws come from another law, and their weights are likelihood ratios.
        independent: The draws of a lane are independent. If not, errors come from the spread of
            the 32 lanes, and a run that ends inside a block takes each lane's first draws. So those
            must be a fair sample too: strata, for example, must come in a random order.
    """

    weighted: ClassVar[bool] = False
    independent: ClassVar[bool] = True

    def sampler(self, noise: PyTree, plan: PyTree, key: PRNGKeyArray, size: int) -> DrawLane:
        """A function `draw(key, block, lane)` that gives `size` draws, and weights or None.

        A run draws in blocks, each of 32 independent lanes. `draw` gets the same key for every
        block and lane, so it must draw through `draw_lane`, or fold both numbers into the key.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `sampler`.")

    def source(self, model: Any, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """The model's loss on the draws of `sampler`."""
        return Source.of(
            scored_sampler(self, model.noise, plan, key, block_size // LANES),
            model.loss,
            key,
            block_size,
            weighted=self.weighted,
            replicated=is_replicated(self, model.noise),
        )

    def prepare(self, model: Any, call: Call, key: PRNGKeyArray) -> Self:
        """Refuse a model whose loss cannot be drawn."""
        if not isinstance(model, Model):
            name = type(self).__name__
            raise TypeError(
                f"`method` is {name}, which draws the loss itself, but `model` is a "
                f"{type(model).__name__}, whose loss is a mean over inner draws. Leave `method` "
                f"out, or pass `methods.Multilevel(outer={name}())`."
            )
        return self

    def run(self, model: Any, request: Request, key: PRNGKeyArray, state: PyTree) -> Run:
        """VaR and ES, with what the method has to tell of its draws."""
        run = super().run(model, request, key, state)
        kernel = TailKernel(
            stop_gradient(request.level), run.source.weighted, run.source.replicated
        )
        estimate = self._described(
            run.estimate, stop_gradient(model.noise), key,
            lambda: kernel.gains(run.estimate.state.tail, run.estimate),
        )  # fmt: skip
        return run._replace(estimate=estimate)

    def _described(
        self, estimate: TailEstimate, noise: PyTree, key: PRNGKeyArray, gains: Callable[[], PyTree]
    ) -> TailEstimate:
        """`estimate`, with what the method has to tell. `gains()` is as `TailKernel.gains`."""
        return estimate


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


def prepared(method: M, model: LossModel, call: Call, key: PRNGKeyArray) -> M:
    """`method.prepare`. A user's subclass also gets the fingerprint by which its call is cached."""
    method = method.prepare(model, call, key)
    # What a `run` of its own does would not show in the fingerprint.
    if is_users_subclass(method) and type(method).run in (Method.run, Sampling.run):
        return with_fields(method, _fingerprint=fingerprint_of(method, model, call, key))
    return method


def with_fields(method: M, /, **fields: object) -> M:
    """A copy with other fields, which are not checked again."""
    changed = copy.copy(method)
    vars(changed).update(fields)
    return changed


def block_size_of(method: Method, model: LossModel, request: Request, key: PRNGKeyArray) -> int:
    """That of the method's source. A step of the summary may take several blocks."""
    return request.with_blocks_up_to(method.largest_block(model, key)).budget.batch_size


def scored_sampler(
    method: Sampling, noise: PyTree, plan: PyTree, key: PRNGKeyArray, size: int
) -> DrawLane:
    """`method.sampler`. If that is not `weighted` it gets weights of 1, which carry any score."""
    if is_users_subclass(method):
        _check_sampler(method, method.sampler(noise, plan, key, size), key)
    if method.weighted:
        return method.sampler(noise, plan, key, size)

    def scored(*place: Array) -> tuple[PyTree, Array | None]:
        return with_scores(noise, lambda x: method.sampler(x, plan, key, size)(*place)[0])

    return scored


def _check_sampler(method: Sampling, draw: DrawLane, key: PRNGKeyArray) -> None:
    """Refuse the slips that would give a wrong figure with a small error bar."""
    if traced_draw(draw, key).output[1] is None or method.weighted:
        return
    if depends_on(lambda key: draw(key, jnp.int32(0), jnp.int32(0))[1], key):
        raise ValueError(
            f"The `sampler` of {type(method).__name__} gives weights, which would be ignored. "
            "Set `weighted: ClassVar[bool] = True` in the class, or return None for them."
        )


def is_replicated(method: Sampling, noise: PyTree) -> bool:
    """Whether draws in a lane depend on each other, so that errors come from the lanes' spread."""
    return uses_sobol(noise) or not method.independent
