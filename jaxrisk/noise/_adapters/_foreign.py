"""What we read of the distributions of NumPyro, Distrax and TensorFlow Probability.

None of these libraries is imported. A noise of the user's own is read in NumPyro's terms.
"""

from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import enable_x64, trace_afresh
from jaxrisk.noise._generators._variates import FLOAT64_REACH, normal_tail
from jaxrisk.noise._laws._continuous import Exponential, Gamma, StudentT
from jaxrisk.noise._laws._discrete import Poisson
from jaxrisk.noise._protocol import NoisePart, is_noise, library_of

_WRAPPERS = ("Independent", "ExpandedDistribution", "Sample", "BatchBroadcast")
_EDGE_NAMES = ("low", "high", "outcomes", "_minimum", "_maximum")
# Distrax and TensorFlow Probability do not say where their laws lie.
_ON_THE_WHOLE_LINE = ("Normal", "MultivariateNormal", "Laplace", "Logistic", "StudentT", "Gumbel")
# Families that we have too, each as a map from the foreign law and standard normals to draws.
_FAMILIES: dict[str, Callable[[Any, Array], Array]] = {
    "Normal": lambda law, z: law.loc + law.scale * z,
    "LogNormal": lambda law, z: jnp.exp(law.loc + law.scale * z),
    "Exponential": lambda law, z: Exponential(rate=law.rate)._from_standard(z),
    "Gamma": lambda law, z: Gamma(concentration=law.concentration)._from_standard(z) / law.rate,
    "Chi2": lambda law, z: 2 * Gamma(concentration=law.df / 2)._from_standard(z),
    "StudentT": lambda law, z: law.loc + law.scale * StudentT(df=law.df)._from_standard(z),
    "Poisson": lambda law, z: Poisson(rate=law.rate)._from_standard(z),
}


def quantile_of(part: NoisePart) -> Callable[[Array], Array] | None:
    """The noise's own quantile function, which may still turn out not to be implemented."""
    part = _unwrapped(part)
    return getattr(part, "quantile" if library_of(part) == "tfp" else "icdf", None)


def closed_form_of(part: NoisePart) -> Callable[[Array], Array] | None:
    """A map from normals to draws, if the noise is of a family that we have too."""
    law = _unwrapped(part)
    family = _FAMILIES.get(type(law).__name__) if library_of(law) else None
    # TensorFlow Probability leaves `rate` empty when it is given `log_rate`.
    if family is None or getattr(law, "rate", 1) is None:
        return None
    return lambda z: family(law, z)


def is_reparametrised(part: NoisePart) -> bool:
    """Whether its draws move smoothly with all its parameters, as far as it tells."""
    if library_of(part) == "tfp":
        return "FULLY" in repr(part.reparameterization_type)
    if library_of(part) == "distrax":
        steps = ("Mixture", "Categorical", "Bernoulli", "Multinomial", "Quantized", "Greedy")
        return not any(word in type(law).__name__ for law in _laws_in(part) for word in steps)
    return bool(getattr(part, "has_rsample", True))


def fills_the_line(part: NoisePart) -> bool:
    if library_of(part) in ("tfp", "distrax"):
        return type(_unwrapped(part)).__name__.startswith(_ON_THE_WHOLE_LINE)
    # A density that names no support is taken at its word: zero where the noise never lies.
    support = getattr(part, "support", None)
    support = getattr(support, "base_constraint", support)
    return support is None or type(support).__name__.lstrip("_") == "Real"


def edges_of(part: NoisePart) -> list[Array]:
    """The numbers that fix where the noise, or any law mixed into it, ends or has an atom."""
    edges: list[Any] = []
    for law in _laws_in(part):
        name, library = type(law).__name__, library_of(law)
        if library in ("tfp", "distrax"):
            edges += [getattr(law, edge, None) for edge in (*_EDGE_NAMES, "bijector")]
            edges.append(law.loc if name.endswith("Deterministic") else None)
        else:
            edges.append(getattr(law, "support", None))
            if library and hasattr(law, "transforms") and not fills_the_line(law.base_dist):
                edges.append(law.transforms)
            edges.append(law if name == "Delta" or "Censored" in name else None)
        if library == "tfp" and not law.event_shape:
            onto_support = law.experimental_default_event_space_bijector()
            edges.append(onto_support and onto_support.forward(jnp.zeros((), law.dtype)))
    return [x for x in jax.tree.leaves(edges) if eqx.is_inexact_array(x)]


def _unwrapped(part: NoisePart) -> Any:
    while library_of(part) and type(part).__name__ in _WRAPPERS:
        part = part.base_dist if library_of(part) == "numpyro" else part.distribution
    return part


def _laws_in(part: NoisePart) -> Iterator[Any]:
    yield part
    if library_of(part):
        fields = part.parameters if library_of(part) == "tfp" else vars(part)
        for inner in jax.tree.leaves(list(fields.values()), is_leaf=is_noise):
            if is_noise(inner) and inner is not part:
                yield from _laws_in(inner)


class WideQuantile(eqx.Module):
    """A foreign `icdf` at the level Phi(z), in float64 so that far tails keep their digits.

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
            z = jnp.clip(z.astype(jnp.float64), -FLOAT64_REACH, FLOAT64_REACH)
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
