"""A quantile function that is not ours, run in float64 whatever the dtype of its draws.

In float32 no level lies between 1 - 6e-8 and 1, so a far tail could not even be asked for.
"""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import enable_x64, trace_afresh
from jaxrisk.noise._bits import normal_tail

# The level of this normal is the last that float64 keeps apart from 1.
_REACH = 8.2


class WideQuantile(eqx.Module):
    """The traced `icdf` at Phi(z).

    Unless JAX is set to float64, it narrows each argument of a compiled call. So the program's
    constants are kept as the sum of two float32 arrays, `rounded` and `remainders`.
    """

    rounded: list[Array]
    remainders: list[Array | None]
    structure: Any = eqx.field(static=True)
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, icdf: Callable[[Array], Array], draw: jax.ShapeDtypeStruct) -> Self:
        is_narrow = jnp.result_type(float) != jnp.float64
        with enable_x64(True):
            level = jax.ShapeDtypeStruct(draw.shape, jnp.float64)
            program = trace_afresh("noise", lambda u: icdf(u[None]).reshape(draw.shape), level)
            constants, structure = jax.tree.flatten(program)
            pairs = [_halves(x) if is_narrow else (x, None) for x in constants]
        dtypes = tuple(x.dtype for x in constants)
        return cls([x for x, _ in pairs], [x for _, x in pairs], structure, dtypes, draw.dtype)

    def __call__(self, z: Array) -> Array:
        with enable_x64(True):
            constants = [
                jnp.asarray(x, dtype)
                if rest is None
                else jnp.asarray(x, dtype) + rest.astype(dtype)
                for x, rest, dtype in zip(self.rounded, self.remainders, self.dtypes, strict=True)
            ]
            z = jnp.clip(z.astype(jnp.float64), -_REACH, _REACH)
            level = jnp.where(z > 0, 1 - normal_tail(z), normal_tail(z))
            return self.structure.unflatten(constants)(level).astype(self.dtype)


def _halves(x: Any) -> tuple[Any, Any]:
    if x.dtype != np.float64:
        return x, None
    xp = jnp if isinstance(x, jax.Array) else np
    with np.errstate(all="ignore"):
        rounded = xp.asarray(x).astype(np.float32)
        rest = xp.where(xp.isfinite(rounded), x - rounded.astype(np.float64), 0)
    return rounded, rest.astype(np.float32)
