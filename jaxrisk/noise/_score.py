"""Derivatives by a noise's parameters that go through its density, and not through its draws.

A count does not move as its rate moves, so its pathwise derivative is zero. The likelihood-ratio
rule serves there: d E[f(X)] = E[f(X) d log p(X)], where d log p is the *score*. Each draw gets the
weight exp(log p - stop_gradient(log p)). That is 1, so no figure changes, and its derivative is the
score, so JAX applies the rule to any weighted mean. It costs one log density for each draw.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import stop_gradient, without_derivative
from jaxrisk.noise._protocol import (
    NoisePart,
    from_normals,
    is_noise,
    is_sobol,
    name_of,
    normals_shape,
    parts_of,
    sample_part,
    without_sobol,
)

Part = TypeVar("Part")
# A batch of draws, with weights of 1 that matter by their derivative, or None.
Weighted = tuple[PyTree, Array | None]

_NO_SCORES = (
    "A count, or any draw that moves in steps, has a derivative only through its score, which "
    "these draws do not carry. Differentiate `var_es` or `sensitivities`, or take differences on "
    "one key."
)


class LikelihoodRatio(eqx.Module):
    """The same draws as `noise`, but differentiated by the likelihood-ratio rule:

        d E[f(X)] = E[f(X) d log p(X)]

    This holds even where the loss jumps, as a digital option does. It is noisier than the pathwise
    rule, and needs a `log_prob` whose support does not move with the parameters. Discrete noises,
    and those whose `has_rsample` is false, use it without being asked.

    Attributes:
        noise: One noise that has `log_prob`.

    >>> def es(loc):
    ...     market = noise.LikelihoodRatio(noise.Normal(loc=loc))
    ...     digital = Model(lambda x: jnp.where(x > 2, 1.0, 0.0), market)
    ...     return var_es(digital, 0.9, key=jax.random.key(0)).es
    >>> print(f"{jax.grad(es)(0.0):.1f}")
    0.5
    """

    noise: NoisePart

    def __check_init__(self) -> None:
        if not callable(getattr(self.noise, "log_prob", None)):
            raise TypeError(
                f"`noise` must have `log_prob` for the likelihood-ratio derivative, and "
                f"{name_of(self.noise)} has none. In a tuple or dict, wrap each part."
            )

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """The draws of `noise`."""
        return sample_part(self.noise, key, sample_shape)

    def log_prob(self, x: Array) -> Array:
        """The log density of `noise`."""
        return self.noise.log_prob(x)

    @property
    def _normals_shape(self) -> tuple[int, ...] | None:
        return normals_shape(self.noise)

    def _from_normals(self, z: Array) -> Array:
        return from_normals(self.noise, z)


class Scored(eqx.Module):
    """A noise whose score cannot be read from its draws, drawn as pairs of a draw and a weight."""

    noise: NoisePart

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Weighted:
        pair = self.noise._scored_sample(key, math.prod(sample_shape))
        return jax.tree.map(lambda x: x.reshape((*sample_shape, *x.shape[1:])), pair)

    @property
    def _normals_shape(self) -> tuple[int, ...] | None:
        return normals_shape(self.noise)

    def _from_normals(self, z: Array) -> Weighted:
        return self.noise._scored_from_normals(z)


def unwrapped(part: NoisePart) -> Any:
    """The noise inside a `LikelihoodRatio`, or else the part itself."""
    return part.noise if isinstance(part, LikelihoodRatio) else part


def uses_scores(part: NoisePart) -> bool:
    """Whether a noise's draws have no pathwise derivative to be trusted."""
    is_smooth = getattr(part, "has_rsample", True) and not getattr(part, "is_discrete", False)
    return isinstance(part, LikelihoodRatio) or not is_smooth


def with_scores(noise: PyTree, draw: Callable[[PyTree], PyTree]) -> Weighted:
    """The batch `draw(noise)`, and weights of 1 whose derivative is the score of some parts.

    Those are the parts that `uses_scores` picks, and their draws lose their pathwise derivative.
    The weights are None if there is no such part.
    """

    def prepared(part: NoisePart) -> Any:
        if hasattr(part, "_scored_sample"):
            return Scored(part)
        return stop_gradient(part) if uses_scores(part) else part

    parts, structure = parts_of(without_sobol(noise))
    draws = draw(jax.tree.map(prepared, noise, is_leaf=lambda x: is_noise(x) and not is_sobol(x)))
    values, factors = structure.flatten_up_to(draws), []
    for i, part in enumerate(parts):
        if hasattr(part, "_scored_sample"):
            values[i], weights = values[i]
            factors += [] if weights is None else [weights]
        elif uses_scores(part):
            values[i] = stop_gradient(values[i])
            factors.append(unit_weights(log_density(part, values[i])))
    return structure.unflatten(values), product_of(*factors)


def product_of(*weights: Array | None) -> Array | None:
    factors = [x for x in weights if x is not None]
    return functools.reduce(lambda a, b: a * b.astype(a.dtype), factors) if factors else None


def refusing_scores(noise: Part) -> Part:
    """`noise`, for draws without weights: a derivative that would need a score raises."""

    def is_whole(part: NoisePart) -> bool:
        return is_noise(part) and (uses_scores(part) or (part is not noise and has_own_score(part)))

    def has_own_score(part: NoisePart) -> bool:
        return hasattr(part, "_refusing_scores")

    def guarded(part: NoisePart) -> Any:
        if not is_whole(part):
            return part
        return (
            refusing_scores(part) if has_own_score(part) else without_derivative(part, _NO_SCORES)
        )

    # A `Scored` noise brings its weights with it.
    guarded_noise: Any = jax.tree.map(
        guarded, noise, is_leaf=lambda x: isinstance(x, Scored) or is_whole(x)
    )
    return guarded_noise._refusing_scores(_NO_SCORES) if has_own_score(noise) else guarded_noise


def log_density(part: NoisePart, draws: PyTree) -> Array:
    """The log density of each draw. It refuses the derivatives that its score would get wrong."""
    law = unwrapped(part)
    name, size = name_of(law), len(jax.tree.leaves(draws)[0])
    if not hasattr(law, "log_prob"):
        message = f"{name} needs a `log_prob` for derivatives by its parameters."
        return jnp.zeros(size) + _zero_without_derivative(law, message).astype(float)
    message = (
        f"The score of {name} gives no derivative by a parameter that moves an end of its support. "
        "Draw the noise with that parameter fixed, and shift or scale it in the loss."
    )
    density = per_draw(law.log_prob(draws))
    # A traced noise whose support could not be read has no `_edges`, so any parameter may move it.
    edges = getattr(law, "_edges", law if hasattr(law, "programs") else None)
    return density + _zero_without_derivative(edges, message).astype(density.dtype)


def _zero_without_derivative(tree: PyTree, message: str) -> Array:
    """A zero that depends on `tree`, so that the refusal is never dropped as dead code."""
    floats = without_derivative(jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array)), message)
    zeros = (jnp.sum(jnp.where(x < x, x, 0)).astype(jnp.float32) for x in floats)
    return sum(zeros, jnp.float32(0))


def unit_weights(log_density: Array) -> Array:
    """Weights of 1, whose derivative is that of `log_density`."""
    change = log_density - jax.lax.stop_gradient(log_density)
    return jnp.exp(jnp.where(jnp.isfinite(log_density), change, 0))


def per_draw(terms: Array) -> Array:
    """The sum over all axes but the first."""
    return terms.reshape(len(terms), -1).sum(1)
