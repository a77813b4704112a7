"""Moving one noise toward the tail, and the likelihood ratio of the move."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.noise._base import Elementwise, against
from jaxrisk.noise._protocol import one_draw
from jaxrisk.noise._score import per_draw, unwrapped


def can_tilt(part: Any) -> bool:
    return hasattr(part, "cumulant") and hasattr(part, "tilt")


def can_translate(part: Any) -> bool:
    if not hasattr(part, "log_prob") or getattr(part, "is_discrete", False):
        return False
    if hasattr(part, "_fills_the_line"):
        return part._fills_the_line
    # NumPyro names its supports. Any other density is taken at its word: zero outside its support.
    support = getattr(part, "support", None)
    support = getattr(support, "base_constraint", support)
    return support is None or type(support).__name__.lstrip("_") == "Real"


def draw_tilted(part: Any, theta: Array, key: PRNGKeyArray) -> Array:
    """One draw for each row of `theta`."""
    if isinstance(part, Elementwise):
        return part.tilt(theta)._draw(key, theta.shape)  # pyright: ignore[reportAttributeAccessIssue]
    keys = jax.random.split(key, len(theta))
    return jax.vmap(lambda theta, key: part.tilt(theta).sample(key, ()))(theta, keys)


class Shiftable(eqx.Module):
    """A noise that is moved in its own coordinates, u = (x - centre) / spread.

    A shift moves the mean of u. Its *parameter* is the tilt that does so if the noise is `tilted`,
    and else the shift itself.
    """

    noise: Any
    centre: Array
    spread: Array
    tilted: bool = eqx.field(static=True)
    draw_dtype: Any = eqx.field(static=True)

    @classmethod
    def of(cls, part: Any, key: PRNGKeyArray) -> Self | None:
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
        centre, spread = against(x, self.centre, self.spread)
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


def _mean_at(part: Any, theta: Array) -> Array:
    return jax.grad(lambda theta: jnp.sum(part.cumulant(theta)))(theta)


def _stated(part: Any, moment: str, default: Array) -> Array:
    try:
        value = jnp.broadcast_to(getattr(part, moment), default.shape).astype(default.dtype)
    except (AttributeError, NotImplementedError, TypeError):
        return default
    return jnp.where(jnp.isfinite(value), value, default)
