"""What a noise is, and how a tuple or dict of noises acts as one.

A single noise, called a *part* here, needs only `sample(key, sample_shape)`. Runs look for further
members, and use those that they find. These are public, so a user's noise may have them:

    log_prob                  importance sampling by translation, and derivatives by the score
    icdf                      Sobol points, copulas, and importance sampling through normals
    cumulant, tilt            importance sampling by exponential tilting
    is_discrete, has_rsample  whether draws move smoothly with the parameters

The built-in noises, and the adapters of foreign ones, may also have these:

    _one_draw                       the shape and dtype of a draw, with no tracing
    _normals_shape, _from_normals   a draw as a function of standard normals
    _leading_first                  a rotation of those normals, the most important first
    _from_words                     a draw from random 32-bit words, which skips the normals
    _scored_sample                  draws with a score that their values do not determine
    _draw_lane, _draw_block         draws that depend on their place in a run
"""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import as_key
from jaxrisk.noise._adapters._scipy import Tabulated
from jaxrisk.noise._generators._threefry import split_key

_LIBRARIES = {"numpyro": "numpyro", "distrax": "distrax", "tensorflow_probability": "tfp"}

# A single noise of any library. It has no common base, and most of its members are optional.
NoisePart = Any


@runtime_checkable
class Noise(Protocol):
    """Anything with `sample(key, sample_shape)`, such as a NumPyro distribution.

    >>> class Coin:
    ...     def sample(self, key, sample_shape=()):
    ...         return jax.random.rademacher(key, sample_shape, float)
    >>> isinstance(Coin(), noise.Noise)
    True
    """

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree:
        """Independent draws, with `sample_shape` as their leading axes."""
        ...


class Keys(eqx.Module):
    """Each draw is a fresh JAX key, for a loss that does its own sampling.

    >>> model = Model(lambda key: jax.random.normal(key, (4,)).sum(), noise.Keys())
    >>> model.sample(jax.random.key(0), (3,)).shape
    (3,)
    """

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PRNGKeyArray:
        """An array of keys of this shape."""
        return jax.random.split(as_key(key), sample_shape)


def is_noise(value: object) -> bool:
    # The class is asked first, since a module takes long to bind a method.
    method = getattr(type(value), "sample", None) or getattr(value, "sample", None)
    return (callable(method) or is_scipy(value)) and not isinstance(value, type)


def is_scipy(law: NoisePart) -> bool:
    return any(str(cls.__module__).startswith("scipy.stats") for cls in type(law).__mro__)


def parts_of(noise: PyTree) -> tuple[list[NoisePart], Any]:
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


def keys_for(parts: list[NoisePart], key: PRNGKeyArray) -> list[PRNGKeyArray]:
    return [key] if len(parts) == 1 else split_key(key, len(parts))


def sample(noise: PyTree, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree:
    """Draw from a noise, or independently from each noise in a tuple or dict.

    >>> draws = noise.sample({"market": noise.Normal(2)}, jax.random.key(0), (5,))
    >>> draws["market"].shape
    (5, 2)
    """
    check_noise("noise", noise)
    parts, structure = parts_of(noise)
    pairs = zip(parts, keys_for(parts, as_key(key)), strict=True)
    return structure.unflatten([sample_part(*pair, sample_shape) for pair in pairs])


def sample_part(part: NoisePart, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> PyTree:
    if is_scipy(part):
        return Tabulated.of(part).sample(key, sample_shape)
    if library_of(part) in ("distrax", "tfp"):
        return part.sample(seed=key, sample_shape=sample_shape)
    return part.sample(key, sample_shape)


def library_of(part: NoisePart) -> str | None:
    """The library of distributions that a noise's class comes from, or inherits from."""
    homes = (str(cls.__module__).partition(".")[0] for cls in type(part).__mro__)
    return next((_LIBRARIES[home] for home in homes if home in _LIBRARIES), None)


def name_of(part: NoisePart) -> str:
    """The class of a noise, as the user knows it."""
    return part.name if hasattr(part, "programs") else type(part).__name__


def without_sobol(noise: PyTree) -> PyTree:
    """The same law, with any `Sobol` opened."""
    return jax.tree.map(lambda x: x.noise if is_sobol(x) else x, noise, is_leaf=is_noise)


def is_sobol(part: NoisePart) -> bool:
    return hasattr(part, "_lane_words")


def one_draw(noise: PyTree, key: PRNGKeyArray) -> PyTree:
    """The shapes and dtypes of one draw. The noise's own arrays may be mere shapes too."""
    check_noise("noise", noise)

    def as_array(leaf: object) -> object:
        return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    def two_draws(part: NoisePart) -> PyTree:
        return sample_part(jax.tree.map(as_array, part), as_key(key), (2,))

    def of_part(part: NoisePart) -> PyTree:
        if hasattr(type(part), "_one_draw") and type(part).__module__.startswith("jaxrisk."):
            return part._one_draw
        return one_of(jax.eval_shape(lambda: two_draws(part)), 2)

    return over_parts(of_part, without_sobol(noise))


def one_of(batch: PyTree, size: int) -> PyTree:
    """The shapes of one draw, from those of a batch of `size`."""
    for leaf in jax.tree.leaves(batch):
        if leaf.shape[:1] != (size,):
            raise ValueError(
                f"`noise.sample(key, ({size},))` gave shape {leaf.shape}. "
                "It must put `sample_shape` in front of the shape of one draw."
            )
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)


def over_parts(function: Callable[..., Any], noise: PyTree, *trees: PyTree) -> PyTree:
    """Map over the single noises, each with its share of `trees`."""
    parts, structure = parts_of(noise)
    return structure.unflatten(list(map(function, parts, *map(structure.flatten_up_to, trees))))


def normals_shape(part: NoisePart) -> tuple[int, ...] | None:
    """The shape of the normals behind one draw of a single noise, or None if it has none.

    A noise that is not ours must have been through `traced_noise`.
    """
    return getattr(part, "_normals_shape", None)


def from_normals(part: NoisePart, z: Float[Array, "draws ..."]) -> PyTree:
    """A draw of `part` for each row of `z`. Both tails are read from their own ends."""
    return part._from_normals(z)


def leading_first(part: NoisePart, z: Float[Array, "draws ..."]) -> Array:
    """`z`, rotated so that its first entries move the draws of `part` the most."""
    return part._leading_first(z) if hasattr(part, "_leading_first") else z
