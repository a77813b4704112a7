"""Derivatives by a noise's parameters that go through its density, not through its draws."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk.noise._protocol import parts_of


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


def with_scores(noise: PyTree, draws: PyTree) -> tuple[PyTree, Array | None]:
    """A batch of draws, and weights of 1 whose derivative is the score of the parts that use it.

    Those parts' draws lose their pathwise derivative. The weights are None if there are none.
    """
    parts, structure = parts_of(noise)
    values, log_density = structure.flatten_up_to(draws), None
    for i, part in enumerate(parts):
        discrete = getattr(part, "is_discrete", False) and hasattr(part, "log_prob")
        if discrete or isinstance(part, LikelihoodRatio):
            values[i] = jax.lax.stop_gradient(values[i])
            term = per_draw(part.log_prob(values[i]))
            log_density = term if log_density is None else log_density + term
    if log_density is None:
        return draws, None
    return structure.unflatten(values), jnp.exp(log_density - jax.lax.stop_gradient(log_density))


def per_draw(terms: Array) -> Array:
    """The sum over all axes but the first."""
    return terms.reshape(len(terms), -1).sum(1)
