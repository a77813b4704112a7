"""Ways to keep a derivative out."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


def held(tree: PyTree) -> PyTree:
    """`tree` with no derivative."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def without_derivative(tree: PyTree, message: str) -> PyTree:
    """`tree`; but to differentiate it raises `message`."""
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(_refusing(floats, message), rest)


@eqx.filter_custom_jvp
def _refusing(floats: PyTree, message: str) -> PyTree:
    return floats


@_refusing.def_jvp
def _(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(primals[1])
