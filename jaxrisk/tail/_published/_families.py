"""The two families of changes of measure of Bardou, Frikha and Pagès (2008), section 3.

Each gives weighted draws for a parameter theta, and the terms of a gradient of their variance. The
gradient is damped, so that its recursion needs no projection.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import check_choice
from jaxrisk.noise import (
    Keys,
    Normal,
    can_tilt,
    can_translate,
    draw_tilted,
    keys_for,
    name_of,
    over_parts,
    parts_of,
)


class Translation(eqx.Module):
    """Draws X + theta. A batch holds plain draws X, shared by all the recursions.

    With `convexity` = (rho, b), log p(x) + rho |x|^b must be convex. A `Normal` is shifted in its
    own standard deviations, so that (1/2, 2) holds for it.
    """

    noise: PyTree
    convexity: tuple[float, float]
    damps_by_loss: bool = eqx.field(static=True)

    def weighted(self, batch: PyTree, theta: PyTree) -> tuple[PyTree, Array]:
        """The draws X + theta, and their likelihood ratios."""

        def one(x: PyTree) -> tuple[PyTree, Array]:
            return self.moved(x, theta, 1), jnp.exp(
                self._log_density(x, theta, 1) - self._log_density(x, theta, 0)
            )

        return jax.vmap(one)(batch)

    def gradient_terms(self, batch: PyTree, theta: PyTree) -> tuple[PyTree, PyTree]:
        """Draws X - theta, and the damped factors of equation (33) that go with them."""
        rho, power = self.convexity

        def one(x: PyTree) -> tuple[PyTree, PyTree]:
            far, slope = jax.value_and_grad(lambda t: self._log_density(x, t, 1))(
                jax.tree.map(lambda t: -2 * t, theta)
            )
            log_factor = 2 * self._log_density(x, theta, -1) - self._log_density(x, theta, 0) - far
            factor = jnp.exp(log_factor - 2 * rho * norm(theta) ** power)
            return self.moved(x, theta, -1), jax.tree.map(lambda s: factor * s, slope)

        return jax.vmap(one)(batch)

    def es_damping(self, loss: Callable[[PyTree], Array], theta: PyTree) -> Array | float:
        """1 / (1 + F(-mu)^2), with the loss for its bound F, in place of 1 / (1 + |mu|)."""
        if not self.damps_by_loss:
            return 1.0
        parts, structure = parts_of(self.noise)
        pairs = zip(parts, structure.flatten_up_to(theta), strict=True)
        centre = [
            (p.loc if isinstance(p, Normal) else jnp.zeros((), t.dtype)) + t * 0 for p, t in pairs
        ]
        return (1 + norm(theta)) / (
            1 + loss(self.moved(structure.unflatten(centre), theta, -1)) ** 2
        )

    def moved(self, x: PyTree, theta: PyTree, sign: int) -> PyTree:
        """x + `sign` theta."""

        def move(part: Any, x: Array, theta: Array) -> Array:
            scale = jnp.broadcast_to(part.scale, x.shape) if isinstance(part, Normal) else 1
            return x + sign * scale * theta

        return over_parts(move, self.noise, x, theta)

    def _log_density(self, x: PyTree, theta: PyTree, sign: int) -> Array:
        terms = over_parts(
            lambda part, x: part.log_prob(x).sum(), self.noise, self.moved(x, theta, sign)
        )
        return jnp.stack(jax.tree.leaves(terms)).sum()


class Esscher(eqx.Module):
    """Draws from the law tilted by theta. A batch holds keys, shared by all the recursions."""

    noise: PyTree

    def weighted(self, batch: PRNGKeyArray, theta: PyTree) -> tuple[PyTree, Array]:
        """Draws from the tilted law, and their likelihood ratios."""
        draws = self._tilted(batch, theta)
        return draws, jax.vmap(self.weight, (0, None))(draws, theta)

    def weight(self, x: PyTree, theta: PyTree) -> Array:
        """The plain density over the tilted one, at one draw."""
        terms = over_parts(lambda p, x, t: jnp.sum(p.cumulant(t) - t * x), self.noise, x, theta)
        return jnp.exp(jnp.stack(jax.tree.leaves(terms)).sum())

    def gradient_terms(self, batch: PRNGKeyArray, theta: PyTree) -> tuple[PyTree, PyTree]:
        """Draws tilted by -theta, and the factors of equation (45) that go with them."""
        draws = self._tilted(batch, jax.tree.map(jnp.negative, theta))
        means = jax.grad(self._cumulant)(theta)
        damping = jnp.exp(-norm(theta))
        return draws, jax.tree.map(lambda mean, x: damping * (mean[None] - x), means, draws)

    def es_damping(self, loss: Callable[[PyTree], Array], theta: PyTree) -> float:
        return 1.0

    def project(self, old: PyTree, new: PyTree) -> PyTree:
        """Refuse a step to where the cumulant is not finite, on either side."""
        either = self._cumulant(new) + self._cumulant(jax.tree.map(jnp.negative, new))
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(either), b, a), old, new)

    def _cumulant(self, theta: PyTree) -> Array:
        terms = over_parts(lambda part, t: part.cumulant(t).sum(), self.noise, theta)
        return jnp.stack(jax.tree.leaves(terms)).sum()

    def _tilted(self, keys: PRNGKeyArray, theta: PyTree) -> PyTree:
        parts, structure = parts_of(self.noise)

        def draw(part: Any, theta: Array, key: PRNGKeyArray) -> Array:
            return draw_tilted(part, jnp.broadcast_to(theta, (len(keys), *theta.shape)), key)

        return over_parts(draw, self.noise, theta, structure.unflatten(keys_for(parts, keys[0])))


def family_of(
    noise: PyTree, method: str, convexity: tuple[float, float] | None, es_damping: str
) -> Translation | Esscher:
    """The family that `method` names, or an error if some part of `noise` does not allow it."""
    check_choice("es_damping", es_damping, ("loss", "shift"))
    check_choice("method", method, ("translation", "esscher"))
    parts = parts_of(noise)[0]
    able, need = can_translate, "a `log_prob` on the whole real line"
    if method == "esscher":
        able, need = can_tilt, "`cumulant` and `tilt`"
    for part in parts:
        if not able(part):
            name = "a `from_sampler` model" if isinstance(part, Keys) else name_of(part)
            raise TypeError(
                f"`method={method!r}` needs noise with {need}, which {name} lacks. "
                "Draw a `noise.Normal` and transform it in the loss."
            )
    if method == "esscher":
        return Esscher(noise)
    normal = all(isinstance(part, Normal) for part in parts)
    rho, power = convexity or ((0.5, 2) if normal else (1, 1))
    return Translation(noise, (float(rho), float(power)), es_damping == "loss")


def norm(tree: PyTree) -> Array:
    """The Euclidean norm. Shifts start at zero, where its derivative is taken to be zero."""
    square = jnp.stack([jnp.sum(x**2) for x in jax.tree.leaves(tree)]).sum()
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
