"""Inner draws: the cash flows of one outer draw, their mean, and its derivative.

They are made in short batches called strands. A strand is fixed by the outer draw's key and its
own index, so a mean can be extended, or drawn again for a derivative, with nothing stored. Counts
are arrays, so a new count compiles nothing, and memory does not grow with it.
"""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, as_count, gradient_of, stop_gradient, stored, trace, with_jacobian
from jaxrisk._engine import in_any_scenario
from jaxrisk._model import traced_scalar
from jaxrisk.noise import LANES, lane_key, one_draw, parts_of, sibling, with_scores

T = TypeVar("T")

# The draws of a strand. Fewer would not fill a CPU's vector, and more would raise the least count.
STRAND = 8
# A count stays well inside an int32.
MOST_INNER_DRAWS = 2**26


class Inner(eqx.Module):
    """A nested model, traced once.

    Attributes:
        terms: From an outer draw, its realised loss and its discount.
        strand: From an outer draw, its key and an index, that strand's cash flows.
    """

    terms: Traced
    strand: Traced
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any, key: PRNGKeyArray, width: int = STRAND) -> Self:
        """From a `NestedModel` whose cash flow is one array. A strand has `width` draws."""
        model = model if isinstance(model.cashflow, Traced) else model._traced(key)
        y = one_draw(model.outer, key)

        def strand(y: PyTree, key: PRNGKeyArray, index: Array) -> Array:
            z, scores = with_scores(model.inner, lambda x: _draw_strand(x, key, index, width))
            flows = jax.vmap(lambda z: model.cashflow(y, z))(z)
            return flows if scores is None else flows * _by_draw(scores.astype(flows.dtype), flows)

        def terms(y: PyTree) -> tuple[Array, Array]:
            return model.realised(y), model.discount(y)

        traced = trace("inner", strand, y, key, jnp.int32(0))
        return cls(trace("realised", terms, y), traced, width)

    @property
    def dtype(self) -> jnp.dtype:
        return self.strand.dtype

    def loss(self, y: PyTree, mean_cashflow: Array) -> Array:
        realised, discount = self.terms(y)
        return realised + discount * mean_cashflow

    def mean(self, y: PyTree, key: PRNGKeyArray, count: Array) -> Array:
        """The mean of the first `count` cash flows, with its derivative."""
        return self.differentiable(self.means(y, key, count, count)[0], y, key, count)

    def means(
        self,
        y: PyTree,
        key: PRNGKeyArray,
        count: Array,
        split: Array,
        bound: Array | None = None,
    ) -> tuple[Array, Array]:
        """The means of the first `count` cash flows and of the first `split`, with no derivative.

        With a `bound`, each cash flow is first truncated to [-bound, bound].
        """
        # On a constant of the enclosing trace, `stop_gradient` makes a second constant, which the
        # search for jumps would not move with the first. On a copy it stays inside the trace.
        strand, y = stop_gradient((jax.tree.map(jnp.copy, self.strand), y))
        stops, within = jnp.stack([count, split]), np.arange(self.width, dtype=np.int32)

        def add(index: Array, means: Array) -> Array:
            flows = stored(lambda: strand(y, key, index))
            flows = flows if bound is None else jnp.clip(flows, -bound, bound)
            due = jnp.clip(stops - index * self.width, 0, self.width)
            done = jnp.clip(stops, 1, (index + 1) * self.width).astype(self.dtype)
            counts = (within[None] < due[:, None]).astype(self.dtype)
            # A running mean of gaps, unlike a sum, stays exact where the cash flow does not vary.
            gaps = jnp.tensordot(counts, flows - flows[:1], 1, precision="highest")
            share = _by_draw(due.astype(self.dtype) / done, means)
            return means + ((flows[:1] - means) * share + gaps / _by_draw(done, means))

        start = jnp.zeros((2, *strand.output.shape[1:]), self.dtype)
        whole, first = repeat(add, start, self._strands_for(count))
        return whole, first

    def differentiable(self, value: Array, y: PyTree, key: PRNGKeyArray, count: Array) -> Array:
        """`value`, with the derivative of the mean of the first `count` cash flows."""
        return with_jacobian(value, (self, y), eqx.Partial(_gradient, key, count))

    def _strands_for(self, count: Array) -> Array:
        return jax.lax.div(count + self.width - 1, jnp.int32(self.width))


def _draw_strand(noise: PyTree, key: PRNGKeyArray, index: Array, width: int) -> PyTree:
    parts, structure = parts_of(noise)

    def draw(number: int, part: Any) -> PyTree:
        # Sobol points must go on along one sequence. Any other noise takes a new key.
        if hasattr(part, "_draw_lane"):
            return part._draw_lane(sibling(key, jnp.int32(number), 1), index, jnp.int32(0), width)
        return part.sample(sibling(key, index * len(parts) + number, 1), (width,))

    return structure.unflatten([draw(*pair) for pair in enumerate(parts)])


def _gradient(key: PRNGKeyArray, count: Array, moving: PyTree, fixed: PyTree) -> PyTree:
    """That of a mean by the `moving` leaves of (inner, y), summed a strand at a time."""

    def part(index: Array, moving: PyTree) -> Array:
        inner, y = eqx.combine(moving, fixed)
        counts = index * inner.width + jnp.arange(inner.width, dtype=jnp.int32) < count
        flows = inner.strand(y, key, index)
        return jnp.sum(jnp.where(_by_draw(counts, flows), flows, 0), 0) / count.astype(inner.dtype)

    def add(index: Array, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, gradient_of(functools.partial(part, index), moving))

    strands = eqx.combine(moving, fixed)[0]._strands_for(count)
    members = jax.eval_shape(lambda: part(jnp.int32(0), moving)).shape
    return repeat(
        add, jax.tree.map(lambda x: jnp.zeros((*members, *x.shape), x.dtype), moving), strands
    )


def _by_draw(per_draw: Array, flows: Array) -> Array:
    """`per_draw`, with an axis of 1 for each further axis of `flows`."""
    return jnp.expand_dims(per_draw, range(1, flows.ndim))


def repeat(step: Callable[[Array, T], T], start: T, times: Array) -> T:
    """A `fori_loop` whose index stays unbatched. A step past `times` must change nothing."""
    return jax.lax.while_loop(
        lambda carry: in_any_scenario(carry[0] < times),
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.int32(0), start),
    )[1]


class Tickets(eqx.Module):
    """A noise that gives each outer draw the key of its inner draws, and its number in the run.

    Attributes:
        drawn_before: The numbers count on from here.
        interleaved: The lanes take turns in the numbering, as they do where a run is cut short.
    """

    drawn_before: Array | float = 0.0
    interleaved: bool = eqx.field(static=True, default=False)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> tuple[PRNGKeyArray, Array]:
        return jax.random.split(key, sample_shape), jnp.ones(sample_shape, float)

    def _draw_lane(
        self, key: PRNGKeyArray, block: Array, lane: Array, size: int
    ) -> tuple[PRNGKeyArray, Array]:
        within = jnp.arange(size, dtype=jnp.int32)
        place = within * LANES + lane if self.interleaved else lane * size + within
        number = block.astype(float) * (LANES * size) + place.astype(float) + 1
        return keys_at(lane_key(key, block, lane), within), number + self.drawn_before


def keys_at(key: PRNGKeyArray, places: Array) -> PRNGKeyArray:
    """The keys of the inner draws of the outer draws at these `places`."""
    return jax.vmap(lambda place: sibling(key, place, 0))(places)


class Counts(eqx.Module):
    """How many inner draws the k-th outer draw gets: a number, or a function of k = 1, 2, ..."""

    given: Traced | Array
    least: int = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, given: object, least: int = 2) -> Self:
        if callable(given):
            return cls(
                traced_scalar(name, given, jax.ShapeDtypeStruct((), jnp.result_type(float))), least
            )
        return cls(jnp.int32(as_count(name, given, most=MOST_INNER_DRAWS)), least)

    def __call__(self, number: Array) -> Array:
        if not callable(self.given):
            return self.given
        count = stop_gradient(self.given(number))
        return jnp.clip(jnp.ceil(count), self.least, MOST_INNER_DRAWS).astype(jnp.int32)
