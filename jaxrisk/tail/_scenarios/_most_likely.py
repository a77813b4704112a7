"""The likeliest noise whose loss reaches a threshold: the design point of reliability analysis.

    maximise log p(x)  subject to  loss(x) >= threshold

The search works on the standard normals z behind the noise, where all directions have one scale and
every point is in the support. It starts from the best of many rays from the centre. A step follows
the gradient of log p along the boundary, and then goes back to the boundary along its ray. For a
normal noise and a step of 1 that is the iteration of Hasofer, Lind, Rackwitz and Fiessler. Other
steps move a random part of the entries, which needs no gradient of the loss, and so serves jumps,
corners and counts. A step is kept only if it gives a likelier point that reaches the threshold.

The search is local, from eight starts. It takes about 300,000 evaluations of the loss.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxrisk._core import gradient_of
from jaxrisk._engine import map_in_pieces
from jaxrisk.noise import (
    MultivariateNormal,
    Normal,
    from_normals,
    normals_shape,
    one_draw,
    parts_of,
    unwrapped,
    without_sobol,
)

# The sizes of the search are heuristics. Its first rays are random, or follow an axis both ways.
_RANDOM_RAYS, _MOST_AXES = 1024, 512
# The best few rays are improved for so many rounds, in each of which so many steps are tried.
_STARTS, _ROUNDS, _TRIALS = 8, 80, 16
# This many bisections find the boundary on a ray to the last digits of float32.
_HALVINGS = 22
# No standard normal is further out than this, at any level that a run can resolve.
_FURTHEST = 8.0
# The draws that give the centre and the spread of a noise that is no function of normals.
_MOMENT_DRAWS = 256


class _Part(NamedTuple):
    """One noise in coordinates z of this `shape`. Both functions take one point."""

    shape: tuple[int, ...]
    draw: Callable[[Array], PyTree]
    log_prob: Callable[[PyTree], Array] | None
    is_normal: bool

    @classmethod
    def of(cls, part: Any, key: PRNGKeyArray) -> Self | None:
        """None for a noise that has neither normals behind it nor a continuous density."""
        law = unwrapped(part)
        log_prob = (lambda x: law.log_prob(x[None]).sum()) if hasattr(law, "log_prob") else None
        if (shape := normals_shape(part)) is not None:

            def draw(z: Array) -> PyTree:
                return jax.tree.map(lambda x: x[0], from_normals(part, z[None]))

            return cls(shape, draw, log_prob, isinstance(law, Normal | MultivariateNormal))
        if log_prob is None or getattr(law, "is_discrete", False):
            return None
        sample = part.sample(key, (_MOMENT_DRAWS,))
        centre, spread = sample.mean(0), sample.std(0)
        return cls(
            centre.shape, lambda z: centre + spread * z.astype(spread.dtype), log_prob, False
        )

    def score(self, z: Array) -> Array:
        """The log density of the draw; or that of z, if it is the same or the draw has none."""
        if self.log_prob is None or self.is_normal:
            return -jnp.sum(z**2) / 2
        return self.log_prob(self.draw(z)).astype(z.dtype)


def most_likely(
    loss: Callable[[PyTree], Array],
    noise: PyTree,
    threshold: Array,
    known: PyTree,
    key: PRNGKeyArray,
) -> tuple[PyTree, Bool[Array, ""]]:
    """The likeliest draw found, or None if the noise has no likelihood; and whether one was found.

    `known` holds draws that reach the threshold, along a first axis. They compete with the search.
    """
    laws, structure = parts_of(without_sobol(noise))
    parts = [part for law in laws if (part := _Part.of(law, key)) is not None]
    if len(parts) < len(laws):
        return None, jnp.bool_(True)
    cuts = np.cumsum([math.prod(part.shape) for part in parts])
    like = one_draw(noise, key)

    def pieces(z: Array) -> list[tuple[_Part, Array]]:
        pairs = zip(parts, jnp.split(z, cuts[:-1]), strict=True)
        return [(part, piece.reshape(part.shape)) for part, piece in pairs]

    def draw(z: Array) -> PyTree:
        drawn = structure.unflatten([part.draw(piece) for part, piece in pieces(z)])
        return jax.tree.map(lambda x, one: x.astype(one.dtype), drawn, like)

    def score(z: Array) -> Array:
        return sum((part.score(piece) for part, piece in pieces(z)), jnp.zeros((), z.dtype))

    # An atom at the threshold must count, though its loss may be rounded another way here.
    least = threshold - 2 * jnp.finfo(threshold.dtype).eps * jnp.abs(threshold)
    z, is_found = _Search(lambda z: loss(draw(z)), score, least).run(int(cuts[-1]), key)
    log_probs = [part.log_prob for part in parts if part.log_prob is not None]
    if len(log_probs) < len(parts):
        return draw(z), is_found

    def log_prob(x: PyTree) -> Array:
        pairs = zip(log_probs, structure.flatten_up_to(x), strict=True)
        return sum((of(piece).astype(z.dtype) for of, piece in pairs), jnp.zeros((), z.dtype))

    rivals = jax.tree.map(lambda found, x: jnp.concatenate([found[None], x]), draw(z), known)
    densities = jax.vmap(log_prob)(rivals)
    # A singular normal has no density, and then only the search can tell.
    densities = jnp.where(
        jnp.isfinite(densities[0]), densities, -jnp.arange(len(densities)).astype(z.dtype)
    )
    best = jnp.argmax(densities.at[0].set(jnp.where(is_found, densities[0], -jnp.inf)))
    return jax.tree.map(lambda x: x[best], rivals), jnp.bool_(True)


class _Search(NamedTuple):
    """Maximise `score(z)` where `loss(z) >= threshold`."""

    loss: Callable[[Array], Array]
    score: Callable[[Array], Array]
    threshold: Array

    def run(self, size: int, key: PRNGKeyArray) -> tuple[Float[Array, " size"], Bool[Array, ""]]:
        """The best point, and whether it reaches the threshold."""
        ray_key, step_key = jax.random.split(key)
        points, scores = map_in_pieces(self._on_ray, self._rays(size, ray_key))
        scores, best = jax.lax.top_k(scores, _STARTS)

        def improve(state: tuple[Array, Array], key: PRNGKeyArray) -> tuple[PyTree, None]:
            return jax.vmap(self._improved)(*state, jax.random.split(key, _STARTS)), None

        keys = jax.random.split(step_key, _ROUNDS)
        (points, scores), _ = jax.lax.scan(improve, (points[best], scores), keys)
        return points[jnp.argmax(scores)], scores.max() > -jnp.inf

    def _rays(self, size: int, key: PRNGKeyArray) -> Float[Array, "rays size"]:
        """Far points: up the gradient at the centre, along the axes, and at random."""
        dtype = self.threshold.dtype
        uphill = _unit(self._slope(jnp.zeros(size, dtype)))[None]
        axes = jnp.eye(min(size, _MOST_AXES), size, dtype=dtype)
        spreads = np.linspace(1, _FURTHEST / 2, _RANDOM_RAYS, dtype=dtype)[:, None]
        random = spreads * jax.random.normal(key, (_RANDOM_RAYS, size), dtype)
        return jnp.concatenate([_FURTHEST / 2 * jnp.concatenate([uphill, axes, -axes]), random])

    def _improved(self, z: Array, score: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        """The best of `z` and some steps from it."""
        length_key, share_key, mask_key = jax.random.split(key, 3)
        rise, normal = _finite(jax.grad(self.score)(z)), _unit(self._slope(z))
        along_boundary = rise - normal * jnp.sum(rise * normal)
        # Half the trials follow the boundary. In the others, some entries go towards the mode, or
        # towards the centre, since a count's density has no gradient.
        kinds = jnp.stack([along_boundary, along_boundary, rise, -z])
        shares = jax.random.uniform(share_key, (_TRIALS, 1), z.dtype) ** 2 + 1 / len(z)
        moves = jax.random.uniform(mask_key, (_TRIALS, len(z)), z.dtype) < shares
        moves |= np.arange(_TRIALS)[:, None] < _TRIALS // 2
        # From 1 down to 2^-10, and most often long.
        lengths = 2 ** (-10 * jax.random.uniform(length_key, (_TRIALS, 1), z.dtype) ** 2)
        steps = jnp.where(moves, lengths * jnp.repeat(kinds, _TRIALS // len(kinds), axis=0), 0)

        points, scores = jax.vmap(self._on_ray)(z[None] + steps)
        best = jnp.argmax(scores)
        return jnp.where(scores[best] > score, points[best], z), jnp.maximum(scores[best], score)

    def _on_ray(self, z: Array) -> tuple[Array, Array]:
        """The better of `z` and the boundary on its ray, with its score. No point scores -inf."""

        def scaled(factor: Array) -> Array:
            return jnp.clip(factor * z, -_FURTHEST, _FURTHEST)

        def halve(turn: Array, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            short, far, is_inside = ends
            middle = (short + jnp.minimum(far, 2)) / 2
            reaches = self.loss(scaled(middle)) >= self.threshold
            is_inside = jnp.where(turn == 0, reaches, is_inside)
            return jnp.where(reaches, short, middle), jnp.where(reaches, middle, far), is_inside

        # The first factor to be tried is 1. `far` stays infinite until one reaches the threshold.
        start = jnp.zeros((), z.dtype), jnp.full((), jnp.inf, z.dtype), jnp.bool_(False)
        _, far, is_inside = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        points = jax.vmap(scaled)(jnp.stack([jnp.minimum(far, 2), jnp.ones_like(far)]))
        scores = jax.vmap(self.score)(points)
        counts = jnp.stack([far < jnp.inf, is_inside]) & ~jnp.isnan(scores)
        scores = jnp.where(counts, scores, -jnp.inf)
        return points[jnp.argmax(scores)], scores.max()

    def _slope(self, z: Array) -> Array:
        """The gradient of the loss, or 0 if it has none, as when it calls the host."""
        try:
            return _finite(gradient_of(self.loss, z))
        except (ValueError, TypeError, NotImplementedError):
            return jnp.zeros_like(z)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _unit(x: Array) -> Array:
    """`x` over its length, or 0. Its squares may overflow, so it is scaled first."""
    x = _finite(x / jnp.abs(x).max())
    return _finite(x / jnp.linalg.norm(x))
