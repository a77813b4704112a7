"""All the shiftable entries of a model's noise, as one vector."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import held
from jaxrisk.noise._continuous import Normal
from jaxrisk.noise._lanes import lane_key
from jaxrisk.noise._protocol import Keys, parts_of
from jaxrisk.noise._score import log_density, per_draw, unit_weights, uses_scores
from jaxrisk.noise._shifts import WHAT_A_SHIFT_NEEDS, Shiftable, draw_tilted
from jaxrisk.noise._sobol import Sobol
from jaxrisk.noise._threefry import random_words


class ShiftSpace(eqx.Module):
    """The parts of a noise, with any `Sobol` opened. Those that cannot be shifted are left be.

    `shiftables` carry no derivative: a proposal is fixed while the parameters move.
    """

    parts: list[Any]
    shiftables: list[Shiftable | None]
    sobol: Sobol | None
    on_sobol: tuple[bool, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, noise: PyTree, key: PRNGKeyArray) -> Self:
        outer, structure = parts_of(noise)
        sobol = next((part for part in outer if isinstance(part, Sobol)), None)
        opened = [part.noise if part is sobol else part for part in outer]
        on_sobol = tuple(
            a is not b for a, b in zip(outer, opened, strict=True) for _ in parts_of(b)[0]
        )
        parts, structure = parts_of(structure.unflatten(opened))
        shiftables = [Shiftable.of(part, key) for part in held(parts)]
        if not any(shiftables):
            names = ", ".join(type(part).__name__ for part in parts)
            what = "`from_sampler` hides its noise" if isinstance(noise, Keys) else f"it is {names}"
            raise TypeError(
                f"`model` has no noise that can be shifted: {what}. {WHAT_A_SHIFT_NEEDS}"
            )
        return cls(parts, shiftables, sobol, on_sobol, structure)

    @property
    def moving(self) -> list[Shiftable]:
        return [part for part in self.shiftables if part is not None]

    @property
    def dimension(self) -> int:
        return sum(part.centre.size for part in self.moving)

    def parameters(self, shift: Array) -> Array:
        pairs = zip(self.moving, self._split(shift), strict=True)
        return jnp.concatenate([p.parameter(s).ravel().astype(shift.dtype) for p, s in pairs])

    def log_ratio(self, parameters: Array, u: Array) -> Array:
        """log(shifted density / density) at each row of `u`."""

        def of_part(part: Shiftable, theta: Array, entries: Array) -> Array:
            if not part.is_linear:
                return per_draw(part.log_ratios(theta, entries))
            slope, offset = part.slope_and_offset(theta)
            return jnp.tensordot(entries, slope, slope.ndim, precision="highest") + offset.sum()

        terms = map(of_part, self.moving, self._split(parameters), self._split(u))
        return functools.reduce(jnp.add, (x.astype(u.dtype) for x in terms))

    def entry_log_ratios(self, parameters: Array, u: Array) -> Array:
        """Like `log_ratio`, but for each entry. `parameters` must be 0 where not `factorises`."""
        entries = self._split(u)
        ratios = map(Shiftable.log_ratios, self.moving, self._split(parameters), entries)
        pairs = zip(ratios, entries, strict=True)
        terms = [x if x.shape == part.shape else jnp.zeros_like(part) for x, part in pairs]
        return jnp.hstack([x.reshape(len(u), -1).astype(u.dtype) for x in terms])

    @property
    def factorises(self) -> np.ndarray:
        """For each entry, whether it is independent of the rest."""

        def of_part(part: Shiftable) -> np.ndarray:
            ratios = jax.eval_shape(lambda: part.log_ratios(part.centre, part.centre[None]))
            return np.full(part.centre.size, ratios.shape[1:] == part.centre.shape)

        return np.concatenate([of_part(part) for part in self.moving])

    def lane_randomness(
        self, key: PRNGKeyArray, block: Array, lane: Array, size: int
    ) -> tuple[Array, list[Any]]:
        """A spare word for each draw of a lane, and for each part a key or its Sobol words."""
        spare_key, *keys = jax.random.split(key, 1 + len(self.parts))
        if self.sobol is None:
            spare, words = random_words(lane_key(spare_key, block, lane), (size,)), []
        else:
            spare, words = self.sobol._lane_words(spare_key, block, lane, size, spare=1)
        points = iter(words)
        pairs = zip(self.on_sobol, keys, strict=True)
        return spare.ravel(), [next(points) if on else lane_key(k, block, lane) for on, k in pairs]

    def draw(self, parameters: Array, randomness: list[Any]) -> tuple[PyTree, Array, Array]:
        """A draw under each row of `parameters`.

        Returns the draws, their standard coordinates, and weights of 1. The draws and the weights
        together carry the derivatives by the noise's own parameters.
        """
        size, thetas = len(parameters), iter(self._split(parameters))
        draws, standard, densities = [], [], []
        for part, shiftable, source in zip(self.parts, self.shiftables, randomness, strict=True):
            by_scores = uses_scores(part)
            if shiftable is None:
                x = self._sample(part, source, size)
            else:
                x, u = self._shifted(part, shiftable, next(thetas), source)
                standard.append(u.reshape(size, -1).astype(parameters.dtype))
                by_scores |= shiftable.tilted or not isinstance(part, Normal)
            if by_scores:
                x = jax.lax.stop_gradient(x)
                densities.append(log_density(part, x).astype(parameters.dtype))
            draws.append(x)
        weights = unit_weights(densities) if densities else jnp.ones(size, parameters.dtype)
        return self.structure.unflatten(draws), jnp.hstack(standard), weights

    def in_noise_units(self, shifts: Array) -> PyTree:
        """Rows of shifts as moves of the mean, shaped like the noise. None for a part left be."""
        rows = iter(self._split(shifts))
        moves = [part and next(rows) * part.spread[None] for part in self.shiftables]
        return self.structure.unflatten(moves)

    def _shifted(
        self, part: Any, shiftable: Shiftable, theta: Array, source: Any
    ) -> tuple[Array, Array]:
        if isinstance(shiftable.noise, Normal):
            standard = Normal(shiftable.centre.shape, dtype=theta.dtype)
            u = self._sample(standard, source, len(theta)) + theta
            return (part if isinstance(part, Normal) else shiftable.noise)._place(u), u
        if not shiftable.tilted:
            x = self._sample(shiftable.noise, source, len(theta)) + theta * shiftable.spread[None]
        elif not isinstance(source, list):
            x = draw_tilted(shiftable.noise, theta, source)
        else:
            x = jax.vmap(
                lambda theta, *words: self._sample(
                    shiftable.noise.tilt(theta), [w[None] for w in words], 1
                )[0]
            )(theta, *source)
        return x, shiftable.standardise(x)

    def _sample(self, part: Any, source: Any, size: int) -> Array:
        if self.sobol is not None and isinstance(source, list):
            return self.sobol._part_from_words(part, source)
        return part.sample(source, (size,))

    def _split(self, vectors: Array) -> list[Array]:
        """The last axis, cut into the shapes of the parts."""
        centres = [part.centre for part in self.moving]
        pieces = jnp.split(vectors, np.cumsum([x.size for x in centres])[:-1], axis=-1)
        pairs = zip(pieces, centres, strict=True)
        return [x.reshape(*vectors.shape[:-1], *like.shape).astype(like.dtype) for x, like in pairs]
