"""The pass over a block's losses, where nearly all of an estimator's own time goes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxrisk._core import on_cpu

# A bracket holds about 11 sqrt(n tail) draws, so this many keep them nearly all to a million draws
# at 97.5%. Beyond that, merging costs the VaR 3% of its error. A row of them takes 8 kB.
SLOTS = 2048
# The most rows that are reduced together. Four counts share one int32, so each must fit in a byte.
MOST_ROWS = 32
# More rows in a turn of the loop gain nothing on a CPU, and take longer to compile.
_ROWS_AT_ONCE = 4


class SlotSums(NamedTuple):
    """What some rows of losses bring to each slot, given a bracket [low, high].

    With weights w and excess e = (loss - high)+ / unit:
    """

    masses: PyTree  # sums of w, then of w^2 if weighted; on low, inside, on high, and above
    arrival: Array  # a loss inside, picked in proportion to its weight
    peak: Array  # the largest loss, or if weighted the largest w e, so far
    excess: Array  # the sum of w e
    square: Array  # the sum of (w e)^2
    cross: Array  # the sum of w^2 e
    plain_square: Array  # the sum of w e^2


def scan_rows(
    losses: Array,
    weights: Array | None,
    start: Array,
    stop: Array,
    ends: Array,
    unit: Array,
    peaks: Array,
    salt: Array,
) -> SlotSums:
    """Reduce a range of rows of arrays that have one column for each slot.

    On a CPU, XLA makes one slow pass for each `sum` or `max` over an axis. A loop of elementwise
    updates stays in the cache and is vectorised, and costs a tenth as much.
    """
    low, high = ends
    largest = float(jnp.finfo(losses.dtype).max)
    finite_high = jnp.clip(high, -largest, largest)
    at_once = min(len(losses), _ROWS_AT_ONCE) if on_cpu() else len(losses)
    zero = jnp.zeros(losses.shape[1], losses.dtype)
    nothing = jnp.full_like(zero, -jnp.inf)

    def add_row(added: SlotSums, row: Array) -> SlotSums:
        def read(block: Array, padding: Array) -> Array:
            line = lax.dynamic_index_in_dim(block, row, 0, False, allow_negative_indices=False)
            return lax.select((start <= row) & (row < stop), line, padding)

        x = read(losses, nothing)
        # Written so that a NaN loss makes the excess NaN.
        excess = lax.max(x - finite_high, zero) * (1 / unit)
        inside = (x > low) & (x < high)
        if weights is None:
            code = 0
            for region, reached in enumerate([x >= low, x > low, x >= high, x > high]):
                code = jnp.where(reached, jnp.int32(1 << (8 * region)), code)
            masses, height, cross, plain_square = code, x, added.cross, added.plain_square
            arrives = inside
        else:
            w = read(weights, zero)
            regions = [(x == low) & (low < high), inside, x == high, x > high]
            masses = [
                [lax.select(region, power, zero) for region in regions] for power in (w, w * w)
            ]
            # Weight and loss go together, so the last draw inside would not be a fair pick.
            uniform = uniforms_for(row + salt, x.dtype)
            arrives = inside & (uniform * (added.masses[0][1] + w) < w)
            plain_square = added.plain_square + w * excess * excess
            height = excess = w * excess
            cross = added.cross + w * excess
        return SlotSums(
            masses=jax.tree.map(lax.add, added.masses, masses),
            arrival=lax.select(arrives, x, added.arrival),
            peak=lax.max(added.peak, height),
            excess=added.excess + excess,
            square=added.square + excess * excess,
            cross=cross,
            plain_square=plain_square,
        )

    def add_rows(carry: tuple[Array, SlotSums]) -> tuple[Array, SlotSums]:
        row, added = carry
        for offset in range(at_once):
            added = add_row(added, row + offset)
        return row + at_once, added

    masses = jnp.zeros(zero.shape, jnp.int32) if weights is None else [[zero] * 4] * 2
    empty = SlotSums(masses, nothing, peaks, zero, zero, zero, zero)
    if at_once == len(losses):
        _, added = add_rows((jnp.int32(0), empty))
    else:
        _, added = lax.while_loop(lambda carry: carry[0] < stop, add_rows, (start, empty))
    if weights is not None:
        return added._replace(masses=jnp.array(added.masses))
    counts = (added.masses[None] >> 8 * np.arange(4, dtype=np.int32)[:, None]) & 0xFF
    return added._replace(
        masses=counts[None].astype(zero.dtype), cross=added.excess, plain_square=added.square
    )


def uniforms_for(turn: Array, dtype: jnp.dtype) -> Array:
    """A uniform number for each slot. It is unrelated to the losses and to other turns."""
    # An integer hash. Its odd constants are the first bits of the golden ratio and of two roots.
    words = jnp.arange(SLOTS, dtype=jnp.uint32) + turn.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for multiplier in (0x6A09E667, 0xBB67AE85):
        words = (words ^ (words >> 15)) * np.uint32(multiplier)
    return (words >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24
