"""Derivatives by a noise's parameters that go through its density, not through its draws."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import without_derivative
from jaxrisk.noise._protocol import is_noise, parts_of


class LikelihoodRatio(eqx.Module):
    """The same draws as `noise`, but differentiated by the likelihood-ratio rule:

        d E[f(X)] = E[f(X) d log p(X)]

    This holds even where the loss jumps, as a digital option does. It is noisier than the pathwise
    rule, and needs a `log_prob` whose support does not move with the parameters. Discrete noises
    use it without being asked.
    """

    noise: Any

    def __check_init__(self) -> None:
        if not callable(getattr(self.noise, "log_prob", None)):
            raise TypeError(
                f"`noise` must have `log_prob` for the likelihood-ratio derivative, and "
                f"{type(self.noise).__name__} has none. In a tuple or dict, wrap each part."
            )

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.noise.sample(key, sample_shape)

    def log_prob(self, x: Array) -> Array:
        return self.noise.log_prob(x)


def unwrapped(part: Any) -> Any:
    return part.noise if isinstance(part, LikelihoodRatio) else part


def uses_scores(part: Any) -> bool:
    """Whether a noise's draws have no pathwise derivative to be trusted."""
    jumps = getattr(part, "is_discrete", False) or getattr(part, "_jumps", False)
    return isinstance(part, LikelihoodRatio) or (jumps and hasattr(part, "log_prob"))


def with_scores(noise: PyTree, draws: PyTree) -> tuple[PyTree, Array | None]:
    """A batch of draws, and weights of 1 whose derivative is the score of the parts that use it.

    Those parts' draws lose their pathwise derivative. The weights are None if there are none.
    """
    # `Sobol` only changes where its noise is drawn.
    opened = jax.tree.map(
        lambda p: p.noise if hasattr(p, "_lane_words") else p, noise, is_leaf=is_noise
    )
    parts, structure = parts_of(opened)
    values, densities = structure.flatten_up_to(draws), []
    for i, part in enumerate(parts):
        if uses_scores(part):
            values[i] = jax.lax.stop_gradient(values[i])
            densities.append(log_density(part, values[i]))
    return structure.unflatten(values), unit_weights(densities) if densities else None


def log_density(part: Any, draws: Array) -> Array:
    if hasattr(part, "log_prob"):
        return per_draw(part.log_prob(draws))
    message = f"{type(part).__name__} needs a `log_prob` for derivatives by its parameters."
    without_derivative(part, message)
    return jnp.zeros(len(draws))


def unit_weights(log_densities: list[Array]) -> Array:
    total = functools.reduce(jnp.add, log_densities)
    return jnp.exp(jnp.where(jnp.isfinite(total), total - jax.lax.stop_gradient(total), 0))


def per_draw(terms: Array) -> Array:
    """The sum over all axes but the first."""
    return terms.reshape(len(terms), -1).sum(1)
