"""A user's network as weights and a program. It is traced at each fit and each prediction."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import Traced, trace_afresh
from jaxrisk.learn._networks import (
    GatedNetwork,
    Perceptron,
    flax_nnx,
    map_networks,
    weights_of,
    with_weights,
)

T = TypeVar("T")


class TracedNetwork(eqx.Module):
    """`program` takes the `weights` and one state. It holds the arrays that are not trained."""

    weights: dict[str, Array]
    program: Traced

    def __call__(self, z: Array) -> Array:
        return self.program(self.weights, z)


def traced_network(network: Any, columns: int, dtype: np.dtype) -> Any:
    """`network` as it is just now, or an error that says what is asked of it."""
    if type(network) in (GatedNetwork, Perceptron, TracedNetwork):
        return network
    wanted = (
        f"`network` must be an Equinox or Flax NNX module that maps one row, of shape "
        f"({columns},), to a vector of features, like `eqx.nn.MLP({columns}, 32, 64, 2, key=key)`"
    )
    if not callable(network) or not (weights := weights_of(network)):
        raise TypeError(f"{wanted}. Got a {type(network).__name__} with no weights to train.")

    def output(weights: dict[str, Array], z: Array) -> Array:
        return jnp.ravel(_in_inference_mode(with_weights(network, weights))(z))

    try:
        program = trace_afresh("network", output, weights, jax.ShapeDtypeStruct((columns,), dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}. On such a row it failed: {error}") from error
    return TracedNetwork(weights, program)


def with_users_network(fit: T, given: Any) -> T:
    """`fit`, with each traced network's weights in a copy of the one that was `given`."""

    def restored(network: Any) -> Any:
        is_traced = isinstance(network, TracedNetwork)
        return with_weights(given, network.weights) if is_traced else network

    return map_networks(restored, fit)


def _in_inference_mode(network: Any) -> Any:
    """With dropout and batch statistics held still."""
    nnx = flax_nnx()
    if nnx is None or not isinstance(network, nnx.Module):
        return eqx.nn.inference_mode(network)
    network = nnx.merge(*nnx.split(network), copy=True)
    network.eval()
    return network
