"""What a noise is, and how a tuple or dict of noises acts as one."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._checks import as_key


@runtime_checkable
class Noise(Protocol):
    """Anything with `sample(key, sample_shape)`, such as a NumPyro distribution."""

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree: ...


class Keys(eqx.Module):
    """Each draw is a fresh JAX key, for a loss that does its own sampling."""

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PRNGKeyArray:
        return jax.random.split(as_key(key), sample_shape)


def is_noise(value: Any) -> bool:
    return callable(getattr(value, "sample", None)) and not isinstance(value, type)


def parts_of(noise: PyTree) -> tuple[list[Any], Any]:
    """The single noises inside a tuple or dict of them, and the structure that holds them."""
    return jax.tree.flatten(noise, is_leaf=is_noise)


def check_noise(name: str, noise: PyTree) -> None:
    for part in parts_of(noise)[0] or [noise]:
        if isinstance(part, type):
            raise TypeError(f"`{name}` holds the class {part.__name__}. Call it to make a noise.")
        if not is_noise(part):
            raise TypeError(
                f"`{name}` must have `sample(key, sample_shape)`, or be a tuple or dict of such "
                f"noises, got {part!r}. Try `noise.Normal()`."
            )


def keys_for(parts: list[Any], key: PRNGKeyArray) -> list[PRNGKeyArray]:
    return [key] if len(parts) == 1 else list(jax.random.split(key, len(parts)))


def sample(noise: PyTree, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree:
    """Draw from a noise, or independently from each noise in a tuple or dict."""
    check_noise("noise", noise)
    parts, structure = parts_of(noise)
    pairs = zip(parts, keys_for(parts, as_key(key)), strict=True)
    return structure.unflatten([part.sample(part_key, sample_shape) for part, part_key in pairs])


def one_draw(noise: PyTree, key: PRNGKeyArray) -> PyTree:
    """The shapes and dtypes of one draw."""
    batch = jax.eval_shape(lambda: sample(noise, key, (2,)))
    for leaf in jax.tree.leaves(batch):
        if leaf.shape[:1] != (2,):
            raise ValueError(
                f"`noise.sample(key, (2,))` gave shape {leaf.shape}. "
                "It must put `sample_shape` in front of the shape of one draw."
            )
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)


def over_parts(function: Callable[..., Any], noise: PyTree, *trees: PyTree) -> PyTree:
    """Map over the single noises, each with its share of `trees`."""
    parts, structure = parts_of(noise)
    return structure.unflatten(list(map(function, parts, *map(structure.flatten_up_to, trees))))
