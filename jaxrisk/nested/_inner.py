"""Inner draws. They come in short strands, each fixed by an outer draw's key and its own index."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import gradient_of, held, with_jacobian
from jaxrisk._checks import as_count
from jaxrisk._compile import Traced, trace
from jaxrisk._model import traced_scalar
from jaxrisk.nested._model import NestedModel
from jaxrisk.noise._lanes import LANES, lane_key
from jaxrisk.noise._protocol import one_draw, parts_of
from jaxrisk.noise._score import with_scores
from jaxrisk.noise._threefry import sibling
from jaxrisk.sa._driver import in_any_scenario

T = TypeVar("T")

STRAND = 8
MOST_INNER_DRAWS = 2**26


class Inner(eqx.Module):
    """A nested model, traced once.

    Attributes:
        terms: From an outer draw, its realised loss and its discount.
        strand: From an outer draw, its key and an index, that strand's cash flows.
    """

    terms: Traced
    strand: Traced

    @classmethod
    def of(cls, model: NestedModel, key: PRNGKeyArray, width: int = STRAND) -> Self:
        y = one_draw(model.outer, key)
        cashflow = traced_scalar("cashflow", model.cashflow, y, one_draw(model.inner, key))
        realised, discount = (
            traced_scalar(name, term if callable(term) else lambda _, term=term: term, y)
            for name, term in (("realised", model.realised), ("discount", model.discount))
        )

        def strand(y: PyTree, key: PRNGKeyArray, index: Array) -> Array:
            z, scores = with_scores(model.inner, _draw_strand(model.inner, key, index, width))
            flows = jax.vmap(lambda z: cashflow(y, z))(z)
            return flows if scores is None else flows * scores.astype(flows.dtype)

        def terms(y: PyTree) -> tuple[Array, Array]:
            return realised(y).astype(cashflow.dtype), discount(y).astype(cashflow.dtype)

        return cls(trace("realised", terms, y), trace("inner", strand, y, key, jnp.int32(0)))

    @property
    def dtype(self) -> jnp.dtype:
        return self.strand.dtype

    @property
    def width(self) -> int:
        return self.strand.jaxpr.outvars[0].aval.size  # pyright: ignore[reportAttributeAccessIssue]

    def loss(self, y: PyTree, mean_cashflow: Array) -> Array:
        realised, discount = self.terms(y)
        return realised + discount * mean_cashflow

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
        strand, y = held((self.strand, y))
        within = jnp.arange(self.width, dtype=jnp.int32)

        def add(index: Array, means: tuple[Array, ...]) -> tuple[Array, ...]:
            flows = strand(y, key, index)
            flows = flows if bound is None else jnp.clip(flows, -bound, bound)
            # A running mean, unlike a sum, stays exact where the cash flow does not vary.
            gain = 1 / (index + 1).astype(self.dtype)
            return tuple(
                jnp.where(index * self.width + within < stop, mean + (flows - mean) * gain, mean)
                for stop, mean in zip((count, split), means, strict=True)
            )

        def pooled(stop: Array, means: Array) -> Array:
            shares = jax.lax.div(stop + within[::-1], jnp.int32(self.width)).astype(self.dtype)
            return means[0] + jnp.sum(shares * (means - means[0])) / jnp.maximum(shares.sum(), 1)

        zero = jnp.zeros(self.width, self.dtype)
        whole, first = repeat(add, (zero, zero), self._strands_for(count))
        return pooled(count, whole), pooled(split, first)

    def differentiable(self, value: Array, y: PyTree, key: PRNGKeyArray, count: Array) -> Array:
        """`value`, with the derivative of the mean of the first `count` cash flows."""
        return with_jacobian(value, (self, y), eqx.Partial(_gradient, key, count))

    def _strands_for(self, count: Array) -> Array:
        return jax.lax.div(count + self.width - 1, jnp.int32(self.width))


def _draw_strand(noise: PyTree, key: PRNGKeyArray, index: Array, width: int) -> PyTree:
    parts, structure = parts_of(noise)

    def draw(number: int, part: Any) -> PyTree:
        if hasattr(part, "_draw_lane"):
            return part._draw_lane(sibling(key, jnp.int32(number), 1), index, jnp.int32(0), width)
        return part.sample(sibling(key, index * len(parts) + number, 1), (width,))

    return structure.unflatten([draw(*pair) for pair in enumerate(parts)])


def _gradient(key: PRNGKeyArray, count: Array, moving: PyTree, fixed: PyTree) -> PyTree:
    def part(index: Array, moving: PyTree) -> Array:
        inner, y = eqx.combine(moving, fixed)
        counts = index * inner.width + jnp.arange(inner.width, dtype=jnp.int32) < count
        return jnp.sum(jnp.where(counts, inner.strand(y, key, index), 0)) / count.astype(
            inner.dtype
        )

    def add(index: Array, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, gradient_of(functools.partial(part, index), moving))

    strands = eqx.combine(moving, fixed)[0]._strands_for(count)
    return repeat(add, jax.tree.map(jnp.zeros_like, moving), strands)


def repeat(step: Callable[[Array, T], T], start: T, times: Array) -> T:
    """A `fori_loop` whose index stays unbatched. A step past `times` must change nothing."""
    return jax.lax.while_loop(
        lambda carry: in_any_scenario(carry[0] < times),
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.int32(0), start),
    )[1]


class Tickets(eqx.Module):
    """A noise that gives each outer draw the key of its inner draws, and its number in the run."""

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
    return jax.vmap(lambda place: sibling(key, place, 0))(places)


class Counts(eqx.Module):
    """How many inner draws the k-th outer draw gets: a number, or a function of k = 1, 2, ..."""

    given: Any
    least: int = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, given: Any, least: int = 2) -> Self:
        if not callable(given):
            given = jnp.int32(as_count(name, given, most=MOST_INNER_DRAWS))
        return cls(given, least)

    def __call__(self, number: Array) -> Array:
        if not callable(self.given):
            return self.given
        count = held(traced_scalar("n_inner", self.given, number)(number))
        return jnp.clip(jnp.ceil(count), self.least, MOST_INNER_DRAWS).astype(jnp.int32)
