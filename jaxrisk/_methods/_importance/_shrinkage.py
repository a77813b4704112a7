"""Means of many entries from few draws.

Noise of squared length s in a shift multiplies the weights' second moment by exp(s), so what the
draws do not show clearly is better left out.
"""

import jax.numpy as jnp
from jaxtyping import Array

# An entry stands out if its square is this many times its variance.
_STANDS_OUT = 14


def shrunk(means: Array, variances: Array, caution: Array) -> tuple[Array, Array]:
    """Keep the entries that stand out, and shrink the rest to their average, by James and Stein.

    It works along the last axis, and also returns the degrees of freedom that are left. `caution`
    multiplies the shrinkage.
    """
    gaps = means - means.mean(-1, keepdims=True)
    faint = (gaps**2 < _STANDS_OUT * variances).astype(means.dtype)
    terms = jnp.stack([faint, faint * gaps, faint * gaps**2, faint * variances])
    count, total, squares, noise = terms.sum(-1, keepdims=True)
    average = total / jnp.maximum(count, 1)
    length = squares - total * average
    excess = caution * noise * jnp.maximum(1 - 3 / count, 0)
    cut = jnp.where(length > excess, excess / length, 1) * (count > 3).astype(means.dtype)
    return means - faint * cut * (gaps - average), (means.shape[-1] + 1 - cut * count)[..., 0]
