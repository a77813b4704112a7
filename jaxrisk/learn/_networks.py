"""Networks. Each maps one standardised state to a vector of features, for a linear last layer.

They hold plain arrays, so a file can describe them in full.
"""

import itertools
import math
import sys
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import special

from jaxrisk.learn._scaling import tamed

_RAMPS = 12
_RAMP_REACH = 2.4
# Models are built from NumPy arrays, and then moved by `on_device`.
Weights = Array | np.ndarray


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


class GatedNetwork(eqx.Module):
    """Each column is bent on its own; then come silu(Ax) * (Bx) and a residual block.

    Bends make a step or a season in one column cheap to learn, and the product an interaction.
    """

    bends: Weights
    gate: Dense
    value: Dense
    inner: Dense
    outer: Dense

    @classmethod
    def drawn(cls, rng: np.random.Generator, columns: int, width: int) -> Self:
        def entry() -> Dense:
            weight = Dense.drawn(rng, (columns, width), 0.5).weight
            return Dense(weight, rng.standard_normal(width))

        block = Dense.drawn(rng, (width, width)), Dense.drawn(rng, (width, width), 0.3)
        return cls(np.zeros((_RAMPS, columns)), entry(), entry(), *block)

    def __call__(self, z: Array) -> Array:
        z = z + self._bend(z)
        hidden = jax.nn.silu(self.gate(z)) * self.value(z)
        return hidden + self.outer(jax.nn.silu(self.inner(hidden)))

    def _bend(self, z: Array) -> Array:
        """For each column, a broken line that rises by its `bends` over even ramps."""
        width = 2 * _RAMP_REACH / _RAMPS
        along = jnp.clip((z + _RAMP_REACH) / width, 0, _RAMPS)
        start = jnp.minimum(jnp.floor(along), _RAMPS - 1)
        # Looking up one ramp is several times faster on a CPU than adding them all.
        at = start.astype(jnp.int32), np.arange(len(z), dtype=np.int32)
        bends = jnp.asarray(self.bends)
        # Less its mean on a normal column, so that a bend does not shift the column.
        passed = special.ndtr(_RAMP_REACH - width * (np.arange(_RAMPS) + 0.5))
        before = (np.tri(_RAMPS, k=-1) - passed).astype(z.dtype)
        return jnp.matmul(before, bends, precision="highest")[at] + (along - start) * bends[at]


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

    def move(x: Any) -> Any:
        is_host_float = isinstance(x, np.ndarray) and x.dtype.kind == "f"
        return jax.device_put(x.astype(dtype)) if is_host_float else x

    return jax.tree.map(move, model)


def features(network: Any, z: Array) -> Array:
    """The output of any network for one state, with dropout and batch statistics held still."""
    nnx = _nnx()
    if nnx is not None and isinstance(network, nnx.Module):
        network = nnx.merge(*nnx.split(network), copy=True)
        network.eval()
    elif not isinstance(network, GatedNetwork | Perceptron):
        network = eqx.nn.inference_mode(network)
    return jnp.ravel(network(tamed(z))).astype(z.dtype)


def count_features(network: Any, columns: int, dtype: np.dtype) -> int:
    """The size of a network's output, or an error that says what is asked of it."""
    wanted = (
        f"`network` must be an Equinox or Flax NNX module that maps one row, of shape "
        f"({columns},), to a vector of features, like `eqx.nn.MLP({columns}, 32, 64, 2, key=key)`"
    )
    if not callable(network) or not any(map(eqx.is_inexact_array, jax.tree.leaves(network))):
        raise TypeError(f"{wanted}. Got a {type(network).__name__} with no weights to train.")
    try:
        row = jax.ShapeDtypeStruct((columns,), dtype)
        return jax.eval_shape(lambda z: features(network, z), row).size
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}. On such a row it failed: {error}") from error


def split_weights(model: PyTree) -> tuple[PyTree, PyTree]:
    """What training moves, and the rest, each with None in the other's places."""
    nnx = _nnx()

    def is_fixed(node: Any) -> bool:
        is_variable = nnx is not None and isinstance(node, nnx.Variable)
        return isinstance(node, Fixed) or (is_variable and not isinstance(node, nnx.Param))  # pyright: ignore[reportOptionalMemberAccess]

    def mark(node: Any) -> Any:
        return jax.tree.map(lambda x: eqx.is_inexact_array(x) and not is_fixed(node), node)

    return eqx.partition(model, jax.tree.map(mark, model, is_leaf=is_fixed))


class Fixed(eqx.Module):
    """The base of modules whose arrays are not trained."""


def _nnx() -> Any:
    """Flax's NNX, if the user has imported it."""
    return sys.modules.get("flax.nnx")
