"""Networks. Each maps one standardised state to a vector of features, for a linear last layer.

They hold plain arrays, so a file can describe them in full. A batch has one state in each column,
which a CPU takes nearly twice as fast as one in each row.
"""

import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import special

from jaxrisk._core import Traced, trace_afresh
from jaxrisk.learn._data._scaling import soft_clipped

T = TypeVar("T")

# These sizes are heuristics. Each column is bent over so many ramps, within so many deviations.
_RAMPS, _RAMP_REACH = 12, 2.4
# The indicator of an even split then has the unit variance of a standardised column.
_STEP_HEIGHT = 2.0

# A function from one state to its features: one of ours, or a user's Equinox or Flax NNX module.
Network = Any
# Models are built from NumPy arrays, and then moved by `on_device`.
Weights = Array | np.ndarray

# A residual block's last layer starts this small, so that the block is near the identity.
_LAST_LAYER_SCALE = 0.3


class Dense(eqx.Module):
    weight: Weights
    bias: Weights

    @classmethod
    def drawn(cls, rng: np.random.Generator, shape: tuple[int, int], gain: float = 1.0) -> Self:
        """On the host, since JAX would compile its generator anew for each shape."""
        weight = gain / math.sqrt(shape[0]) * rng.standard_normal(shape)
        return cls(weight, np.zeros(shape[1]))

    def __call__(self, x: Array) -> Array:
        # Last layers give the figures themselves, which an accelerator's fast products would round.
        return jnp.matmul(x, self.weight, precision="highest") + self.bias

    def on_batch(self, x: Array) -> Array:
        return _product(self.weight.T, x) + self.bias[:, None]


class Fixed(eqx.Module):
    """The base of modules whose arrays are not trained."""


class Steps(Fixed):
    """Indicators that a column is above a threshold, each less the share of rows where it is.

    Each row of `columns` holds a single 1, which picks a column.
    """

    columns: Weights
    thresholds: Weights
    shares: Weights

    def on_batch(self, z: Array) -> Array:
        passed = _product(self.columns, z) > self.thresholds[:, None]
        return _STEP_HEIGHT * (passed.astype(z.dtype) - self.shares[:, None])


class GatedNetwork(eqx.Module):
    """Each column is bent on its own; then come silu(Ax) * (Bx) and a residual block.

    Bends make a season in one column cheap to learn, and the product an interaction. The `steps`
    join the columns as further inputs.
    """

    bends: Weights
    gate: Dense
    value: Dense
    inner: Dense
    outer: Dense
    steps: Steps | None = None

    @classmethod
    def drawn(cls, rng: np.random.Generator, columns: int, width: int, steps: Steps | None) -> Self:
        def entry() -> Dense:
            weight = Dense.drawn(rng, (columns, width), 0.5).weight
            if steps is not None:
                used = np.asarray(steps.shares)[:, None] > 0
                more = 0.5 / math.sqrt(columns) * rng.standard_normal((len(used), width))
                weight = np.vstack([weight, used * more])
            return Dense(weight, rng.standard_normal(width))

        square = width, width
        block = Dense.drawn(rng, square), Dense.drawn(rng, square, _LAST_LAYER_SCALE)
        return cls(np.zeros((_RAMPS, columns)), entry(), entry(), *block, steps)

    def __call__(self, z: Array) -> Array:
        return self.on_batch(z[:, None])[:, 0]

    def on_batch(self, z: Array) -> Array:
        inputs = z + self._bend(z)
        if self.steps is not None:
            inputs = jnp.concatenate([inputs, self.steps.on_batch(z)])
        hidden = jax.nn.silu(self.gate.on_batch(inputs)) * self.value.on_batch(inputs)
        return hidden + self.outer.on_batch(jax.nn.silu(self.inner.on_batch(hidden)))

    def _bend(self, z: Array) -> Array:
        """For each column, a broken line that rises by its `bends` over even ramps."""
        width, ramps = 2 * _RAMP_REACH / _RAMPS, np.arange(_RAMPS)[:, None, None]
        climbed = jnp.clip((z[None] + _RAMP_REACH) / width - ramps.astype(z.dtype), 0, 1)
        # Less its mean on a normal column, so that a bend does not shift the column.
        passed = special.ndtr(_RAMP_REACH - width * (ramps + 0.5)).astype(z.dtype)
        return jnp.sum(self.bends[:, :, None] * (climbed - passed), axis=0)


def _product(matrix: Weights, z: Array) -> Array:
    return jnp.matmul(matrix, z, precision="highest")


class Perceptron(eqx.Module):
    """The paper's hidden layers: three of them, each twice as wide as the input."""

    layers: tuple[Dense, ...]

    @classmethod
    def drawn(cls, rng: np.random.Generator, columns: int, width: int) -> Self:
        shapes = itertools.pairwise([columns, width, width, width])
        return cls(tuple(Dense.drawn(rng, shape) for shape in shapes))

    def __call__(self, z: Array) -> Array:
        for layer in self.layers:
            z = jax.nn.softplus(layer(z))
        return z


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def on_device(model: PyTree, dtype: np.dtype) -> PyTree:
    """`model` with its NumPy floats as JAX arrays of `dtype`."""

    def move(x: PyTree) -> PyTree:
        is_host_float = isinstance(x, np.ndarray) and x.dtype.kind == "f"
        return jax.device_put(x.astype(dtype)) if is_host_float else x

    return jax.tree.map(move, model)


def features(network: Network, z: Array) -> Array:
    """The output of one of our networks, or of a traced one, for one state."""
    return network(soft_clipped(z)).astype(z.dtype)


def batch_features(network: Network, z: Array) -> Array:
    if isinstance(network, GatedNetwork):
        return network.on_batch(soft_clipped(z))
    return jax.vmap(lambda z: features(network, z), 1, 1)(z)


def count_features(network: Network, columns: int, dtype: np.dtype) -> int:
    return jax.eval_shape(
        lambda z: features(network, z), jax.ShapeDtypeStruct((columns,), dtype)
    ).size


def weights_of(model: PyTree) -> dict[str, Array]:
    """The arrays that training moves, by their paths."""
    nnx = flax_nnx()

    def is_fixed(node: object) -> bool:
        is_state = nnx and isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)
        return isinstance(node, Fixed | Traced) or bool(is_state)

    return {
        jax.tree_util.keystr(path): x
        for path, x in jax.tree.leaves_with_path(model, is_leaf=is_fixed)
        if not is_fixed(x) and eqx.is_inexact_array(x)
    }


def with_weights(model: T, weights: dict[str, Array]) -> T:
    return jax.tree.map_with_path(lambda path, x: weights.get(jax.tree_util.keystr(path), x), model)


class NetworkWithHead(eqx.Module):
    """The base of models that put a linear last layer on a network, which may be a user's."""

    network: Network
    head: Dense


def map_nodes(tree: T, kind: type, function: Callable[[Any], PyTree]) -> T:
    """`tree`, with `function` of each node of this `kind` in the place of that node."""
    return jax.tree.map(
        lambda x: function(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )


def map_networks(function: Callable[[Network], Network], tree: T) -> T:
    return map_nodes(tree, NetworkWithHead, lambda x: replace(x, network=function(x.network)))


def flax_nnx() -> ModuleType | None:
    """Flax's NNX, if the user has imported it."""
    return sys.modules.get("flax.nnx")


class TracedNetwork(eqx.Module):
    """`program` takes the `weights` and one state. It holds the arrays that are not trained."""

    weights: dict[str, Array]
    program: Traced

    def __call__(self, z: Array) -> Array:
        return self.program(self.weights, z)


def traced_network(network: Network, columns: int, dtype: np.dtype) -> Network:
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


def with_users_network(fit: T, given: Network) -> T:
    """`fit`, with each traced network's weights in a copy of the one that was `given`."""
    return map_nodes(fit, TracedNetwork, lambda traced: with_weights(given, traced.weights))


def _in_inference_mode(network: Network) -> Network:
    """With dropout and batch statistics held still."""
    nnx = flax_nnx()
    if nnx is None or not isinstance(network, nnx.Module):
        return eqx.nn.inference_mode(network)
    network = nnx.merge(*nnx.split(network), copy=True)
    network.eval()
    return network
