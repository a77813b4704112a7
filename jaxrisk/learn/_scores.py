"""Scoring functions (Barrera et al., 2022, section 2.1). Lower is better.

Each works entry by entry, with broadcasting, and goes through `jit`, `vmap` and `grad`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import LevelsLike, TableLike, as_floats, matched_from_last, read
from jaxrisk._summaries import Level

Elementwise = Callable[[Array], Array]


def var_score(
    y: TableLike, var: TableLike, alpha: LevelsLike, *, transform: Elementwise | None = None
) -> Array:
    """var + (y - var)+ / (1 - alpha). Its mean is least at the true VaR, where it is the ES.

    This is the paper's (2.5). It equals y plus the pinball loss over 1 - alpha.

    Args:
        transform: The paper's iota: a rising function that is first applied to `y` and `var`.

    >>> float(learn.var_score(3.0, 1.0, 0.75))
    9.0
    """
    (y, var), (over,), tail = _aligned(alpha, y=y, var=var)
    if transform is not None:
        return transform(var) + excess(transform(y), transform(var), tail)
    return var + jnp.maximum(over, 0) / tail


def es_score(
    y: TableLike,
    var: TableLike,
    es: TableLike,
    alpha: LevelsLike,
    *,
    convex: Elementwise | None = None,
) -> Array:
    """(es - var - (y - var)+ / (1 - alpha))^2. Given the true VaR, its mean is least at the ES.

    Args:
        convex: The paper's varsigma, s. The score is then its (2.6), s'(z) (z - e) - s(z), with
            z = es - var and e the scaled excess. For s(z) = z^2 that is the default less e^2.

    >>> float(learn.es_score(3.0, 1.0, 6.0, 0.75))
    9.0
    """
    _, (over, gap), tail = _aligned(alpha, y=y, var=var, es=es)
    miss = gap - jnp.maximum(over, 0) / tail
    if convex is None:
        return miss**2
    value, slope = _with_slope(convex, gap)
    return slope * miss - value


def joint_score(
    y: TableLike,
    var: TableLike,
    es: TableLike,
    alpha: LevelsLike,
    *,
    transform: Elementwise | None = None,
    convex: Elementwise | None = None,
) -> Array:
    """The paper's (2.8), whose mean is least at the true VaR and ES together.

        var_score + s'(es) (es - var - (y - var)+ / (1 - alpha)) - s(es)

    Args:
        transform: As in `var_score`. `jnp.zeros_like` leaves the first term out.
        convex: s, which must be convex and falling. The default, softplus(-es), suits losses of
            about unit size. With s = -log and no first term this is the FZ0 score, plus one, which
            needs no units but a positive ES.

    >>> fz0 = dict(transform=jnp.zeros_like, convex=lambda es: -jnp.log(es))
    >>> print(f"{learn.joint_score(0.0, 1.0, 2.0, 0.75, **fz0):.3f}")
    0.193
    """
    first = var_score(y, var, alpha, transform=transform)
    (_, _, es), (over, gap), tail = _aligned(alpha, y=y, var=var, es=es)
    value, slope = _with_slope(convex or (lambda es: jax.nn.softplus(-es)), es)
    return first + slope * (gap - jnp.maximum(over, 0) / tail) - value


def excess(y: Array, var: Array, tail: Array) -> Array:
    return jnp.maximum(y - var, 0) / tail


def _with_slope(function: Elementwise, z: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (z,), (jnp.ones_like(z),))


def _aligned(alpha: LevelsLike, **values: TableLike) -> tuple[list[Array], list[Array], Array]:
    """The values, each of the others less `var`, and 1 - alpha, in one shape and dtype."""
    given = matched_from_last([read(name, value) for name, value in values.items()])
    arrays = [as_floats(part.name, part) for part in given]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays)
    level = Level.of(alpha)
    tail = jnp.where(level.is_bad, jnp.nan, level.tail(dtype))
    shapes = {name: array.shape for name, array in zip(values, arrays, strict=True)}
    try:
        shape = jnp.broadcast_shapes(tail.shape, *shapes.values())
    except ValueError as error:
        raise ValueError(
            f"The shapes {shapes} and {tail.shape} of `alpha` do not match."
        ) from error
    if any(len(s) == 2 and s[1] == 1 < s[0] and s[:1] in shapes.values() for s in shapes.values()):
        raise ValueError(
            f"The shapes {shapes} would score every loss against every forecast. "
            "Drop the axis of length 1."
        )

    def full(array: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(array, dtype), shape)

    def less_var(place: int) -> Array:
        pair = given[place].values, given[1].values
        # Host data is subtracted before it is rounded.
        if all(isinstance(x, np.ndarray) for x in pair):
            with np.errstate(invalid="ignore"):
                return full(np.subtract(*pair, dtype=float))
        return full(arrays[place]) - full(arrays[1])

    return list(map(full, arrays)), [less_var(i) for i in range(len(given)) if i != 1], full(tail)
