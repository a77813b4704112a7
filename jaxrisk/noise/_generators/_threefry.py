"""JAX's default generator, Threefry-2x32 (Salmon et al., 2011), written out as array arithmetic.

The bits are those of `jax.random`. On a CPU, JAX runs the rounds as a loop over whole arrays. Here
XLA fuses them with what follows, which runs twice as fast and compiles sooner.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_NAME = "threefry2x32"


def random_words(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits(key, shape)`, as 32-bit words."""
    if jax.random.key_impl(key) != _NAME or math.prod(shape) >= 2**32:
        return jax.random.bits(key, shape, jnp.uint32)
    first, second = _encrypt(key, lax.iota(jnp.uint32, math.prod(shape)))
    return (first ^ second).reshape(shape)


def word_pairs(key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    """Both words of `count` runs of the cipher, under a Threefry key."""
    return _encrypt(key, lax.iota(jnp.uint32, count))


def fold_in(key: PRNGKeyArray, word: Array) -> PRNGKeyArray:
    """`jax.random.fold_in(key, word)`."""
    if jax.random.key_impl(key) != _NAME:
        return jax.random.fold_in(key, word)
    # Under `vmap`, XLA would not vectorise a stack.
    data = jnp.where(np.array([True, False]), *_encrypt(key, word.astype(jnp.uint32)))
    return jax.random.wrap_key_data(data, impl=_NAME)


def split_key(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    """`jax.random.split(key, count)`, which would compile a loop."""
    return list(jax.vmap(fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32)))


def sibling(key: PRNGKeyArray, word: Array | np.uint32, half: int) -> PRNGKeyArray:
    """A key with a stream of its own for each `word`, at far less cost than `fold_in`.

    Threefry is a cipher, so keys need only differ. The word goes into the key's `half`, 0 or 1, and
    a chain of siblings may use each half once.
    """
    if jax.random.key_impl(key) != _NAME:
        return jax.random.fold_in(key, word)
    mask = jnp.where(np.arange(2) == half, word.astype(jnp.uint32), np.uint32(0))
    return jax.random.wrap_key_data(jax.random.key_data(key) ^ mask, impl=_NAME)


def keys_from_numbers(first: Array, second: Array) -> PRNGKeyArray:
    """A key for each pair of floats, made of their bits."""
    numbers = lax.stop_gradient(jnp.stack([first, second], axis=-1)).astype(jnp.float32)
    return jax.random.wrap_key_data(lax.bitcast_convert_type(numbers, jnp.uint32), impl=_NAME)


@jax.jit
def _encrypt(key: PRNGKeyArray, counter: Array) -> tuple[Array, Array]:
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _PARITY)
    left, right = jnp.broadcast_to(first, counter.shape), counter + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = lax.add(left, right)
            up = lax.shift_left(right, np.uint32(bits))
            down = lax.shift_right_logical(right, np.uint32(32 - bits))
            right = lax.bitwise_xor(left, lax.bitwise_or(up, down))
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right
