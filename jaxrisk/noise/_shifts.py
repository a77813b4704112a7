"""How importance sampling moves a noise toward the tail, and the likelihood ratio of the move.

A part of the noise is moved in the first of three ways that suits it:

1. If it is a function of standard normals, the mean of those normals is shifted.
2. If it has a `cumulant` K, it is tilted: its density is multiplied by exp(theta x - K(theta)).
3. If it has a `log_prob` on the whole line, it is translated.

`ShiftSpace` lays all the parts end to end in standard units, so that a pilot sees one vector and
need not know which way serves each entry.
"""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import stop_gradient
from jaxrisk.noise._adapters._foreign import fills_the_line
from jaxrisk.noise._generators._threefry import random_words, sibling
from jaxrisk.noise._generators._variates import normal_from_words
from jaxrisk.noise._lanes import lane_key
from jaxrisk.noise._laws._base import Elementwise, expand_like
from jaxrisk.noise._laws._continuous import Normal
from jaxrisk.noise._protocol import (
    Keys,
    NoisePart,
    from_normals,
    leading_first,
    name_of,
    normals_shape,
    one_draw,
    parts_of,
)
from jaxrisk.noise._score import (
    log_density,
    per_draw,
    product_of,
    unit_weights,
    unwrapped,
    with_scores,
)
from jaxrisk.noise._sobol import Sobol


def can_tilt(part: NoisePart) -> bool:
    return hasattr(part, "cumulant") and hasattr(part, "tilt")


def can_translate(part: NoisePart) -> bool:
    if not hasattr(part, "log_prob") or getattr(part, "is_discrete", False):
        return False
    return part._fills_the_line if hasattr(part, "_fills_the_line") else fills_the_line(part)


def draw_tilted(part: NoisePart, theta: Array, key: PRNGKeyArray) -> Array:
    """One draw for each row of `theta`."""
    tilt = part.tilt
    if isinstance(part, Elementwise):
        return tilt(theta)._draw(key, theta.shape)
    keys = jax.random.split(key, len(theta))
    return jax.vmap(lambda theta, key: tilt(theta).sample(key, ()))(theta, keys)


class Shiftable(eqx.Module):
    """A noise that is moved in its own coordinates, u = (x - centre) / spread.

    A shift moves the mean of u. Its *parameter* is the tilt that does so if the noise is `tilted`,
    and else the shift itself.
    """

    noise: NoisePart
    centre: Array
    spread: Array
    tilted: bool = eqx.field(static=True)
    draw_dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, part: NoisePart, key: PRNGKeyArray) -> Self | None:
        part = unwrapped(part)
        if not (can_tilt(part) or can_translate(part)):
            return None
        draw = one_draw(part, key)
        zero = jnp.zeros(draw.shape, draw.dtype if draw.dtype.kind == "f" else float)
        if can_tilt(part):
            centre, variance = jax.jvp(lambda t: _mean_at(part, t), (zero,), (zero + 1,))
        else:
            centre, variance = _stated(part, "mean", zero), _stated(part, "variance", zero + 1)
        return cls(part, zero + centre, zero + jnp.sqrt(variance), can_tilt(part), draw.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centre.shape

    def standardise(self, x: Array) -> Array:
        centre, spread = expand_like(x, self.centre, self.spread)
        return jnp.where(spread > 0, (x.astype(centre.dtype) - centre) / spread, 0)

    def parameter(self, shift: Array) -> Array:
        moves = self.spread > 0
        if not self.tilted:
            return jnp.where(moves, shift, 0)
        solve = getattr(self.noise, "_tilt_for_mean", self._search_tilt)
        return jnp.where(moves & (shift != 0), solve(self.centre + self.spread * shift), 0)

    def log_ratios(self, parameters: Array, x: Array) -> Array:
        """log(shifted density / density), by row of `parameters` and by row of `x`."""
        if self.tilted:
            offsets = parameters * self.centre[None] - jax.vmap(self.noise.cumulant)(parameters)
            slopes, gaps = (y.reshape(len(y), -1) for y in (parameters, x - self.centre[None]))
            if slopes.shape[1] == 1:
                return slopes * gaps.T + per_draw(offsets)[:, None]
            return jnp.dot(slopes, gaps.T, precision="highest") + per_draw(offsets)[:, None]
        plain = self.noise.log_prob(x)

        def of_shift(shift: Array) -> Array:
            moved = self.noise.log_prob(x - (self.spread * shift)[None])
            return per_draw(jnp.where(plain == -jnp.inf, jnp.inf, moved - plain))

        return jax.vmap(of_shift)(parameters)

    def _search_tilt(self, mean: Array) -> Array:
        """Bisect for the tilt with this mean, staying where the cumulant is finite."""
        direction = jnp.sign(mean - self.centre)

        def halve(step: Array, theta: Array) -> Array:
            trial = theta + direction / self.spread * 2.0 ** (3 - step).astype(theta.dtype)
            short = direction * (mean - _mean_at(self.noise, trial)) >= 0
            return jnp.where(short & jnp.isfinite(self.noise.cumulant(trial)), trial, theta)

        return jax.lax.fori_loop(0, 20, halve, jnp.zeros_like(mean))


def _mean_at(part: NoisePart, theta: Array) -> Array:
    return jax.grad(lambda theta: jnp.sum(part.cumulant(theta)))(theta)


def _stated(part: NoisePart, moment: str, default: Array) -> Array:
    try:
        value = jnp.broadcast_to(getattr(part, moment), default.shape).astype(default.dtype)
    except (AttributeError, NotImplementedError, TypeError):
        return default
    return jnp.where(jnp.isfinite(value), value, default)


Points = Float[Array, "draws entries"]
# What one part is drawn from: a key, or a list of arrays of Sobol words.
Randomness = Any


class ShiftSpace(eqx.Module):
    """The parts of a noise, with any `Sobol` opened.

    A *point* holds the standard normals behind the parts that are functions of normals, and then
    the values of the `Shiftable` parts. Other parts are drawn as they are, anew for each use.

    Attributes:
        standards: By the place of a part, the normals behind it.
        shiftables: Likewise. They carry no derivative: a proposal is fixed while parameters move.
    """

    parts: list[NoisePart]
    standards: dict[int, Normal]
    shiftables: dict[int, Shiftable]
    sobol: Sobol | None
    on_sobol: tuple[int, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, noise: PyTree, key: PRNGKeyArray, *, through_normals: bool = True) -> Self:
        outer, structure = parts_of(noise)
        sobol = next((part for part in outer if isinstance(part, Sobol)), None)
        opened = [part.noise if part is sobol else part for part in outer]
        flags = [a is not b for a, b in zip(outer, opened, strict=True) for _ in parts_of(b)[0]]
        on_sobol = tuple(i for i, flag in enumerate(flags) if flag)
        parts, structure = parts_of(structure.unflatten(opened))
        drawn = [x.dtype for x in jax.tree.leaves(one_draw(parts, key))]
        dtype = np.dtype(np.float64 if any(x == jnp.float64 for x in drawn) else np.float32)

        standards, shiftables = {}, {}
        for i, part in enumerate(stop_gradient(parts)):
            if through_normals and _moves_best_as_normals(unwrapped(part), key):
                standards[i] = Normal(normals_shape(part) or (), dtype=dtype)
            elif shiftable := Shiftable.of(part, key):
                shiftables[i] = shiftable
        if not (standards or shiftables):
            raise _nothing_to_shift(noise, parts)
        if sobol is not None:
            sobol = Sobol([standards.get(i, parts[i]) for i in on_sobol], sobol.ordering)
        return cls(parts, standards, shiftables, sobol, on_sobol, structure, dtype)

    @property
    def normals(self) -> int:
        """How many entries at the front of a point are standard normals."""
        return sum(math.prod(part.shape) for part in self.standards.values())

    @property
    def dimension(self) -> int:
        return self.normals + sum(math.prod(part.shape) for part in self.shiftables.values())

    def standardise(self, points: Points) -> Points:
        """Points in coordinates in which the noise has the mean 0 and the variance 1."""
        rest = [self.shiftables[i].standardise(x) for i, x in self._rest(points).items()]
        return self._join([points[:, : self.normals], *rest])

    def parameters(self, shifts: Points) -> Points:
        """For each row, what moves the mean of the standard coordinates by that much."""
        rest = [jax.vmap(self.shiftables[i].parameter)(x) for i, x in self._rest(shifts).items()]
        return self._join([shifts[:, : self.normals], *rest])

    def log_ratios(self, parameters: Array, points: Points) -> Float[Array, "shifts draws"] | int:
        """log(shifted density / density) of the entries that are not normals."""
        thetas, values = self._rest(parameters), self._rest(points)
        pairs = self.shiftables.items()
        return sum(part.log_ratios(thetas[i], values[i]).astype(self.dtype) for i, part in pairs)

    def randomness(self, key: PRNGKeyArray) -> list[Randomness]:
        """A key for each part, and a spare one."""
        return [sibling(key, np.uint32(i), 0) for i in range(len(self.parts) + 1)]

    def lane_randomness(
        self, key: PRNGKeyArray, block: Array, lane: Array, size: int
    ) -> tuple[Array, list[Randomness]]:
        """A word for each draw of a lane; and `randomness`, with Sobol words in place of keys."""
        own = lane_key(key, block, lane)
        randomness, word_key = self.randomness(own), sibling(own, np.uint32(1), 1)
        if self.sobol is None:
            return random_words(word_key, (size,)), randomness
        spare, words = self.sobol._lane_words(sibling(key, np.uint32(1), 1), block, lane, size, 1)
        for i, part_words in zip(self.on_sobol, words, strict=True):
            randomness[i] = part_words
        return spare.ravel(), randomness

    def standard_normals(
        self, randomness: list[Randomness], size: int
    ) -> Float[Array, "draws normals"]:
        if self.sobol is None and self.standards:
            source = randomness[min(self.standards)]
            return Normal(self.normals, dtype=self.dtype).sample(source, (size,))

        def of_part(i: int) -> Array:
            part = unwrapped(self.parts[i])
            if isinstance(part, Normal) or not isinstance(randomness[i], list):
                return self._sample(self.standards[i], randomness[i], size)
            z = normal_from_words(randomness[i][0], self.dtype)
            return leading_first(part, z)

        return self._join([jnp.zeros((size, 0), self.dtype), *map(of_part, self.standards)])

    def points(self, normals: Array, parameters: Points, randomness: list[Randomness]) -> Points:
        """These `normals`, and the other entries drawn under each row of `parameters`."""
        thetas = self._rest(parameters).items()
        rest = [self._shifted(self.shiftables[i], theta, randomness[i]) for i, theta in thetas]
        return self._join([normals, *rest])

    def draws(self, points: Points, randomness: list[Randomness]) -> tuple[PyTree, Array]:
        """The draws of the noise at `points`, and weights of 1.

        The draws and the weights together carry the derivatives by the noise's own parameters.
        """
        normals, size = _split(points, self.standards), len(points)

        def draw(parts: dict[int, NoisePart]) -> dict[int, PyTree]:
            return {
                i: from_normals(part, normals[i])
                if i in normals
                else self._sample(part, randomness[i], size)
                for i, part in parts.items()
            }

        others = {i: part for i, part in enumerate(self.parts) if i not in self.shiftables}
        draws, weights = with_scores(others, draw)
        for i, x in self._rest(points).items():
            draws[i] = stop_gradient(x.astype(self.shiftables[i].draw_dtype))
            weights = product_of(weights, unit_weights(log_density(self.parts[i], draws[i])))
        ones = jnp.ones(size, self.dtype) if weights is None else weights.astype(self.dtype)
        return self.structure.unflatten([draws[i] for i in range(len(self.parts))]), ones

    def in_noise_units(self, shifts: Points) -> PyTree:
        """Rows of shifts as moves of the noise's centre. None for a part that is not shifted."""

        def from_first(x: Array) -> Array:
            return x[1:].astype(self.dtype) - x[:1].astype(self.dtype)

        moves: list[Any] = [None] * len(self.parts)
        for i, z in _split(jnp.pad(shifts, ((1, 0), (0, 0))), self.standards).items():
            moves[i] = jax.tree.map(from_first, from_normals(self.parts[i], z))
        for i, rows in self._rest(shifts).items():
            moves[i] = rows * self.shiftables[i].spread[None]
        return self.structure.unflatten(moves)

    def _shifted(self, part: Shiftable, theta: Array, source: Randomness) -> Array:
        if not part.tilted:
            return self._sample(part.noise, source, len(theta)) + theta * part.spread[None]
        if not isinstance(source, list):
            return draw_tilted(part.noise, theta, source)

        def one(theta: Array, *words: Array) -> Array:
            return self._sample(part.noise.tilt(theta), [w[None] for w in words], 1)[0]

        return jax.vmap(one)(theta, *source)

    def _sample(self, part: NoisePart, source: Randomness, size: int) -> Array:
        if self.sobol is not None and isinstance(source, list):
            return self.sobol._part_from_words(part, source)
        return part.sample(source, (size,))

    def _rest(self, rows: Points) -> dict[int, Array]:
        pieces = _split(rows[:, self.normals :], self.shiftables)
        return {i: x.astype(self.shiftables[i].centre.dtype) for i, x in pieces.items()}

    def _join(self, pieces: list[Array]) -> Points:
        flat = (x.reshape(len(x), math.prod(x.shape[1:])).astype(self.dtype) for x in pieces)
        return jnp.hstack(list(flat))


def _split(rows: Array, parts: dict[int, NoisePart]) -> dict[int, Array]:
    """The first columns of `rows`, cut into the shapes of the `parts`."""
    ends = np.cumsum([0, *(math.prod(part.shape) for part in parts.values())])
    return {
        i: rows[:, ends[k] : ends[k + 1]].reshape(len(rows), *part.shape)
        for k, (i, part) in enumerate(parts.items())
    }


def _moves_best_as_normals(part: NoisePart, key: PRNGKeyArray) -> bool:
    """Normals that a draw does not determine, as behind a count, would add noise to its weight."""
    shape = normals_shape(part)
    if shape is None or not can_tilt(part):
        return shape is not None
    return shape == one_draw(part, key).shape and not getattr(part, "is_discrete", False)


def _nothing_to_shift(noise: PyTree, parts: list[NoisePart]) -> TypeError:
    names = ", ".join(map(name_of, parts))
    what = "`from_sampler` hides its noise" if isinstance(noise, Keys) else f"it is {names}"
    return TypeError(
        f"`model` has no noise that can be shifted: {what}. A noise is shifted through its `icdf`, "
        "by its `cumulant` and `tilt`, or by its `log_prob` if it takes every real value. Draw a "
        "`noise.Normal` and transform it in the loss, or leave `method` out."
    )
