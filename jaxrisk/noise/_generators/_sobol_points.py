"""Scrambled Sobol points, as 32-bit words."""

import functools
import importlib.metadata
import importlib.resources

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import stored
from jaxrisk.noise._generators._threefry import random_words

_TABLE = "_sobol_direction_numbers.npz"
# One of the table's 21,201 dimensions is kept for importance sampling's choice of shift.
MOST_DIMENSIONS = 21_200


def sobol_words(key: PRNGKeyArray, first: Array, count: int, dimensions: int) -> Array:
    """Points `first` to `first + count` of the scrambling that `key` names: (count, dimensions)."""
    first = first.astype(jnp.uint32)
    index = first + jnp.arange(count, dtype=jnp.uint32)
    # The low bits of the index fix where a point lies, so a tail's points would all come at one
    # place in each run of 64, and meet in one slot of an estimator. Reorder within those runs.
    index ^= ((index >> 6) * np.uint32(0x9E3779B9)) >> 26
    chosen = (index[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1
    terms = chosen.T[:, None, :] * jnp.asarray(_mirrored_directions(dimensions))[:, :, None]
    seeds = random_words(key, (4, dimensions, 1))

    # XLA would fuse all this into the loss, once per scrambling and without vectorising it.
    mirrored = stored(lambda: functools.reduce(jnp.bitwise_xor, terms))
    words = stored(lambda *x: _mirror(_scramble(*x)), mirrored, seeds)
    return stored(jnp.transpose, words)


def _scramble(words: Array, seeds: Array) -> Array:
    """Flip each bit by a hash of those below it.

    On mirrored words this is Owen's nested scrambling, in the manner of Laine and Karras. Sums, odd
    multiples, and xors with even multiples all carry information upward only.
    """
    words = (words + seeds[0]) * (seeds[1] | 1)
    words ^= words * np.uint32(0x9E3779BA)
    words = (words + seeds[2]) * np.uint32(0x6A09E667)
    words ^= words * (seeds[3] << 1)
    return words ^ (words * np.uint32(0xBB67AE86))


def _mirror(words):  # noqa: ANN001, ANN202
    """Reverse the bits of NumPy or JAX words."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return (words >> 16) | (words << 16)


@functools.lru_cache(maxsize=16)
def _mirrored_directions(dimensions: int) -> np.ndarray:
    """The direction numbers of Joe and Kuo (2008), from the table that SciPy ships."""
    source = importlib.resources.files("scipy") / "stats" / _TABLE
    if not source.is_file():
        return _mirror(_directions_of_an_engine(dimensions))
    with source.open("rb") as file, np.load(file) as table:
        polynomials = table["poly"][:dimensions].astype(np.int64)
        initial = table["vinit"][:dimensions].astype(np.int64)
    degrees, each = np.log2(polynomials).astype(np.int64), np.arange(dimensions)
    odd = np.zeros((32, dimensions), np.int64)
    for bit in range(32):
        recurred = odd[np.maximum(bit - degrees, 0), each]
        for back in range(1, min(bit, degrees.max()) + 1):
            tap = (back <= degrees) & (polynomials >> np.maximum(degrees - back, 0))
            recurred = recurred ^ (tap * odd[bit - back] << back)
        odd[bit] = np.where(bit < degrees, initial[:, min(bit, initial.shape[1] - 1)], recurred)
        odd[bit, 0] = 1
    return _mirror((odd << (31 - np.arange(32))[:, None]).astype(np.uint32))


def _directions_of_an_engine(dimensions: int) -> np.ndarray:
    """For a SciPy that keeps its table elsewhere. Its own first points check what is read."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    directions = np.asarray(getattr(engine, "_sv", ()), np.uint32).T
    # Point 2^(k + 1) - 1 is direction k.
    known = engine.random(64)[2 ** np.arange(1, 7) - 1] * 2.0**32
    if directions.shape != (32, dimensions) or not np.array_equal(directions[:6], known):
        raise RuntimeError(
            f"`Sobol` takes its direction numbers from SciPy, and cannot find them in version "
            f"{importlib.metadata.version('scipy')}. Install an older SciPy, or leave `Sobol` out."
        )
    return directions
