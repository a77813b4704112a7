"""A noise as a function of independent standard normals."""

from typing import Any

from jaxtyping import Array, Float, PyTree


def normals_shape(part: Any) -> tuple[int, ...] | None:
    """The shape of the normals behind one draw of a single noise, or None if it has none.

    A noise that is not ours must have been through `traced_noise`.
    """
    return getattr(part, "_normals_shape", None)


def from_normals(part: Any, z: Float[Array, "draws ..."]) -> PyTree:
    """A draw of `part` for each row of `z`. Both tails are read from their own ends."""
    return part._from_normals(z)
