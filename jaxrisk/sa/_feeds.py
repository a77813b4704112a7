"""What a kernel may be fed in place of a noise's independent draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, as_count, in_order_of, read_tree, to_float, trace_afresh
from jaxrisk.noise import check_noise, draw_as_written, traced_noise


class Markov(eqx.Module):
    """In place of a noise: the draws x = `transition(x, z)` from `start`, for draws z of `noise`.

    The first draw is one transition after `start`. A batch holds consecutive draws. To go on from a
    run, start another `Markov` at its `position`.

    >>> draws = sa.Markov(lambda x, z: 1 + 0.5 * x + z, 0.0, noise.Normal())
    >>> kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))
    >>> end = sa.run(kernel, kernel.init(0.0), draws, key=jax.random.key(0), n=1e5)
    >>> round(float(end.state.params), 1)
    2.0
    """

    transition: Callable[[PyTree, PyTree], PyTree]
    start: PyTree
    noise: PyTree

    def __check_init__(self) -> None:
        if not callable(self.transition):
            raise TypeError(
                "`transition` must be a function of the last draw and a draw of `noise`, got "
                f"{self.transition!r}."
            )
        check_noise("noise", self.noise)


class Stream(eqx.Module):
    """In place of a noise: stored `rows`, in their order and from the first.

    `rows` is an array or a table, or a tuple or dict of them, with a draw in each row.

    >>> kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))
    >>> end = sa.run(kernel, kernel.init(0.0), sa.Stream([1, 2, 6]), key=jax.random.key(0), n=3)
    >>> round(float(end.state.params), 1)
    3.0
    """

    rows: PyTree

    def __init__(self, rows: Any) -> None:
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
    """

    noise: PyTree
    transition: Traced | None = None
    start: PyTree = None

    @property
    def is_independent(self) -> bool:
        return self.transition is None and not isinstance(self.noise, _Rows)

    def for_chain(self, number: Array, n: int) -> "Feed":
        """Each chain of `n` draws takes a stretch of a stream of its own."""
        if not isinstance(self.noise, _Rows):
            return self
        return Feed(_Rows(self.noise.rows, number * n))


class Fed(NamedTuple):
    """A feed, and the shapes of one of the draws that the kernel gets."""

    feed: Feed
    draw: PyTree


def feed_of(noise: Any, key: PRNGKeyArray, needed: int) -> Fed:
    """`noise` as it is just now, for runs that take `needed` draws in all."""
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
    traced = traced_noise(written, key)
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
