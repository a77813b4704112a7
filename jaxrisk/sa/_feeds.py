"""What a kernel may be fed in place of a noise's independent draws."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, as_count, in_order_of, read_tree, to_float, trace_afresh
from jaxrisk._engine import Batch
from jaxrisk.noise import (
    Keys,
    check_noise,
    draw_as_written,
    draw_block,
    one_draw,
    refusing_scores,
    traced_noise,
)
from jaxrisk.sa._blocks import valid_draws


class Markov(eqx.Module):
    """In place of a noise: the draws x = `transition(x, z)` from `start`, for draws z of `noise`.

    The first draw is one transition after `start`. A batch holds consecutive draws. To go on from a
    run, start another `Markov` at its `position`.

    Attributes:
        transition: A function of the last draw and a draw of `noise`, which gives the next draw.
        start: The state of the chain before its first draw.
        noise: The noise that drives each transition.
        with_keys: Whether each draw is a pair of x and a fresh key, as the nested kernels need.

    >>> draws = sa.Markov(lambda x, z: 1 + 0.5 * x + z, 0.0, noise.Normal())
    >>> kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))
    >>> end = sa.run(kernel, kernel.init(0.0), draws, key=jax.random.key(0), n=1e5)
    >>> round(float(end.state.params), 1)
    2.0
    """

    transition: Callable[[PyTree, PyTree], PyTree]
    start: PyTree
    noise: PyTree
    with_keys: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.transition):
            raise TypeError(
                "`transition` must be a function of the last draw and a draw of `noise`, got "
                f"{self.transition!r}."
            )
        check_noise("noise", self.noise)


class Stream(eqx.Module):
    """In place of a noise: stored `rows`, in their order and from the first.

    Attributes:
        rows: An array or a table, or a tuple or dict of them, with a draw in each row.
        with_keys: Whether each draw is a pair of a row and a fresh key, as the nested kernels need.

    >>> kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))
    >>> end = sa.run(kernel, kernel.init(0.0), sa.Stream([1, 2, 6]), key=jax.random.key(0), n=3)
    >>> round(float(end.state.params), 1)
    3.0
    """

    rows: PyTree
    with_keys: bool = eqx.field(static=True, default=False)

    def __init__(self, rows: Any, *, with_keys: bool = False) -> None:
        self.with_keys = bool(with_keys)
        rows = read_tree("rows", rows, 1)[0]
        shapes = [x.shape for x in jax.tree.leaves(rows)]
        if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
            raise ValueError(
                "`rows` must hold arrays with a draw in each row, as many in each and at least "
                f"one. Its shapes are {shapes}."
            )
        self.rows = in_order_of(rows, jax.tree.map(jnp.asarray, rows))


class _Rows(eqx.Module):
    """The rows from `first` on, as the driver takes a noise."""

    rows: PyTree
    first: Array

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        places = self.first + block * size + jnp.arange(size, dtype=jnp.int32)
        return jax.tree.map(lambda x: jnp.take(x, places, 0, mode="clip"), self.rows)


class Feed(eqx.Module):
    """A noise, a `Markov` or a `Stream`, ready for a compiled call.

    Attributes:
        noise: What the driver draws from.
        transition: Of a Markov chain, which turns those draws into the kernel's.
        start: That chain's first position.
        with_keys: Whether each draw is paired with a key.
    """

    noise: PyTree
    transition: Traced | None = None
    start: PyTree = None
    with_keys: bool = eqx.field(static=True, default=False)

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        if not self.with_keys:
            return draw_block(self.noise, key, block, size)
        pairs = zip((self.noise, Keys()), jax.random.split(key), strict=True)
        return tuple(draw_block(noise, key, block, size) for noise, key in pairs)

    def along_the_chain(self, position: PyTree, batches: Batch) -> tuple[PyTree, Batch]:
        """A Markov chain's last position, and a block with its draws for the noise's."""
        if (transition := self.transition) is None:
            return position, batches
        shocks, keys = batches.draws if self.with_keys else (batches.draws, None)
        is_valid = valid_draws(batches)

        def move(x: PyTree, given: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
            z, moves = given
            x = jax.tree.map(functools.partial(jnp.where, moves), transition(x, z), x)
            return x, x

        flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (shocks, is_valid))
        end, path = jax.lax.scan(move, position, flat)
        draws = jax.tree.map(lambda x: x.reshape(*is_valid.shape, *x.shape[1:]), path)
        return end, Batch((draws, keys) if self.with_keys else draws, batches.count, batches.index)

    @property
    def is_stored(self) -> bool:
        return isinstance(self.noise, _Rows)

    @property
    def is_independent(self) -> bool:
        return self.transition is None and not self.is_stored

    def for_chain(self, number: Array, n: int) -> "Feed":
        """Each chain of `n` draws takes a stretch of a stream of its own."""
        if not self.is_stored:
            return self
        return dataclasses.replace(self, noise=_Rows(self.noise.rows, number * n))


class Fed(NamedTuple):
    """A feed, and the shapes of one of the draws that the kernel gets."""

    feed: Feed
    draw: PyTree


def feed_of(kernel: Any, noise: PyTree, key: PRNGKeyArray, needed: int) -> Fed:
    """`noise` as it is just now, for runs of `kernel` that take `needed` draws in all."""
    getattr(kernel, "_check_noise", lambda _: None)(noise)
    feed, draw = _without_keys(noise, key, needed)
    if isinstance(noise, Markov | Stream) and noise.with_keys:
        return Fed(dataclasses.replace(feed, with_keys=True), (draw, one_draw(Keys(), key)))
    return Fed(feed, draw)


def _without_keys(noise: PyTree, key: PRNGKeyArray, needed: int) -> Fed:
    if isinstance(noise, Stream):
        length = as_count("rows", len(jax.tree.leaves(noise.rows)[0]), most=2**31 - 1)
        if needed > length:
            raise ValueError(
                f"The run needs {needed:,} draws, and the `Stream` has {length:,} rows. Lower `n`, "
                "or draw rows with replacement from `noise.Resample`."
            )
        draw = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), noise.rows)
        return Fed(Feed(_Rows(noise.rows, jnp.int32(0))), in_order_of(noise.rows, draw))

    written = noise.noise if isinstance(noise, Markov) else noise
    check_noise("noise", written)
    traced = refusing_scores(traced_noise(written, key))
    draw = draw_as_written(written, traced, key)
    if not isinstance(noise, Markov):
        return Fed(Feed(traced), draw)

    start = in_order_of(noise.start, jax.tree.map(jnp.asarray, noise.start))
    after = trace_afresh("transition", noise.transition, start, draw).output
    shapes = [jax.tree.map(jnp.shape, x) for x in (start, after)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"`transition` must return the shapes of `start`, {shapes[0]}, got {shapes[1]}."
        )

    def typed(x: Array, like: Any) -> Array:
        # As in any JAX loop, a start of 0 may turn into floats.
        return x.astype(like.dtype) if hasattr(like, "dtype") else to_float(x)

    start = in_order_of(start, jax.tree.map(typed, start, after))

    def transition(x: PyTree, z: PyTree) -> PyTree:
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), noise.transition(x, z), x)

    step = trace_afresh("transition", transition, start, draw)
    return Fed(Feed(traced, step, start), in_order_of(start, step.output))
