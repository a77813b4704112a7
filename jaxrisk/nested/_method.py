"""What the three nested methods share: how their outer noise is drawn, and plain inner means."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import trace
from jaxrisk._engine import Budget, DrawLane, Source, largest_block
from jaxrisk._methods import (
    Call,
    Extrapolation,
    Method,
    Pilot,
    Plain,
    Sampling,
    check_method,
    is_replicated,
    prepared,
    scored_sampler,
    with_fields,
)
from jaxrisk._model import Model
from jaxrisk.nested._inner import STRAND, Inner, Tickets
from jaxrisk.nested._loss import NestedLoss, check_nested
from jaxrisk.noise import LANES, one_draw, over_lanes


class OuterDraws(NamedTuple):
    """The outer `noise` as `method` draws it under `plan`. Each draw gets a key for its inner ones.

    A draw is (y, (key, number)), where the numbers count on from `drawn_before`.
    """

    method: Sampling
    noise: PyTree
    plan: PyTree
    drawn_before: Array | float = 0.0

    @property
    def replicated(self) -> bool:
        return is_replicated(self.method, self.noise)

    def sampler(self, key: PRNGKeyArray, size: int) -> DrawLane:
        draw_outer = scored_sampler(self.method, self.noise, self.plan, key, size)
        tickets = Tickets(self.drawn_before, self.replicated)

        def draw(key: PRNGKeyArray, block: Array, lane: Array) -> tuple[PyTree, Array | None]:
            outer_key, ticket_key = jax.random.split(key)
            y, weights = draw_outer(outer_key, block, lane)
            return (y, tickets._draw_lane(ticket_key, block, lane, size)), weights

        return draw

    def source(
        self, loss: Callable[[PyTree], PyTree], key: PRNGKeyArray, block_size: int
    ) -> Source:
        return Source.of(
            self.sampler(key, block_size // LANES),
            loss,
            key,
            block_size,
            weighted=self.method.weighted,
            replicated=self.replicated,
        )

    def block(
        self, key: PRNGKeyArray, block: Array, size: int
    ) -> tuple[PyTree, PRNGKeyArray, Array | None]:
        """A block's outer draws, their keys, and their weights if they are likelihood ratios."""
        draw, lanes = self.sampler(key, size // LANES), jnp.arange(LANES, dtype=jnp.int32)
        (y, (keys, _)), weights = over_lanes(lambda lane: draw(key, block, lane), lanes)
        return y, keys, weights if self.method.weighted else None


class NestedMethod(Method):
    """The base of the methods for a `NestedModel`. `outer` draws its outer noise."""

    outer: Sampling
    _has_many_kernels: ClassVar[bool] = True

    def plan(
        self, model: NestedLoss, tails: Float[Array, " levels"], key: PRNGKeyArray, budget: Budget
    ) -> Pilot:
        """That of `outer`, for a loss on a few fixed inner draws."""
        return self.outer.plan(model._stand_in(key), tails, key, budget)

    @property
    def has_pilot(self) -> bool:
        """Whether `outer` has one."""
        return self.outer.has_pilot

    def _source_of_means(
        self,
        model: NestedLoss,
        plan: PyTree,
        key: PRNGKeyArray,
        block_size: int,
        counts: Callable[[Array], Array],
        width: int = STRAND,
    ) -> Source:
        """Losses that are means of `counts(number)` inner draws, the present liability's too."""
        inner = Inner.of(model._with_present_inside(key), key, width)

        def loss(x: PyTree) -> Array:
            y, (key, number) = x
            return inner.loss(y, inner.mean(y, key, counts(number)))

        return OuterDraws(self.outer, model.outer, plan).source(loss, key, block_size)

    def _extrapolation_of_means(
        self,
        model: NestedLoss,
        plan: PyTree,
        key: PRNGKeyArray,
        budget: Budget,
        counts: Callable[[Array], Array],
        width: int = STRAND,
    ) -> Extrapolation:
        """Richardson's, from all the inner draws and their first half. A quarter checks it."""

        def source_at(divisor: Array) -> Source:
            def fewer(number: Array) -> Array:
                return jnp.maximum(counts(number) // divisor, 1)

            return self._source_of_means(model, plan, key, budget.batch_size, fewer, width)

        return Extrapolation.richardson(source_at, self.cost_of_a_draw(budget.draws))

    def prepare(self, model: NestedLoss, call: Call, key: PRNGKeyArray) -> Self:
        """Refuse a model that is not nested, and prepare `outer`."""
        check_nested(model, f"`method` is {type(self).__name__}, so ")
        return with_fields(self, outer=prepared(self.outer, _on_outer_noise(model, key), call, key))

    def largest_block(self, model: NestedLoss, key: PRNGKeyArray) -> int:
        """The most outer draws whose inner ones fit in memory, a few at a time."""
        return largest_nested_block(model, key, STRAND)


def largest_nested_block(model: NestedLoss, key: PRNGKeyArray, width: int) -> int:
    """The most outer draws that fit in a block, with `width` inner draws for each."""
    inner = max(LANES, largest_block(one_draw(model.inner, key)) // width)
    return min(inner, largest_block(one_draw(model.outer, key)))


def _on_outer_noise(model: NestedLoss, key: PRNGKeyArray) -> Model:
    """A traced model on the outer noise, whose loss is of no account."""
    zero = trace("loss", lambda y: jnp.zeros((), model._dtype), one_draw(model.outer, key))
    return Model(zero, model.outer)


def as_outer(outer: object) -> Sampling:
    if outer is None:
        return Plain()
    check_method("outer", outer)
    if not isinstance(outer, Sampling):
        raise TypeError(
            f"`outer` says how the outer noise is drawn, which {type(outer).__name__} does not. "
            "Pass `methods.Importance()`, or leave it out."
        )
    return outer
