"""Noises that are not ours, traced afresh into the few programs that we call."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, as_key, in_order_of, trace_afresh
from jaxrisk.noise._adapters._foreign import (
    WideQuantile,
    closed_form_of,
    edges_of,
    fills_the_line,
    is_reparametrised,
    quantile_of,
)
from jaxrisk.noise._adapters._scipy import Tabulated
from jaxrisk.noise._generators._threefry import fold_in, sibling
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._laws._continuous import Normal
from jaxrisk.noise._protocol import (
    NoisePart,
    from_normals,
    is_noise,
    is_scipy,
    is_sobol,
    normals_shape,
    one_draw,
    one_of,
    parts_of,
    sample,
    sample_part,
    without_sobol,
)
from jaxrisk.noise._score import Weighted, refusing_scores, with_scores


def traced_noise(noise: PyTree, key: PRNGKeyArray) -> PyTree:
    """`noise`, with all the user's code in it traced as it stands now. Ours is left as it is."""

    def traced(part: NoisePart) -> Any:
        if not _is_users_code(part):
            return part
        if is_scipy(part):
            return Tabulated.of(part)
        if _is_model(part):
            model = part._traced(key, lambda _, value: value)
            return Mapped(model.loss, model.noise)
        return _traced_part(part, as_key(key))

    return jax.tree.map(traced, noise, is_leaf=_is_users_code)


def draw_as_written(noise: PyTree, traced: PyTree, key: PRNGKeyArray) -> PyTree:
    """`one_draw(traced)`, with its dicts in the order of the user's `noise`. JAX sorts them."""

    def ordered(part: NoisePart, shapes: PyTree) -> PyTree:
        if is_sobol(part):
            return ordered(part.noise, shapes)
        if not is_noise(part):
            return in_order_of(part, jax.tree.map(ordered, part, shapes, is_leaf=is_noise))
        if isinstance(shapes, jax.ShapeDtypeStruct):
            return shapes
        drawn = []
        jax.eval_shape(lambda: drawn.append(sample_part(part, key, (2,))))
        return in_order_of(drawn[0], shapes)

    return ordered(noise, one_draw(traced, key))


def may_have_normals(part: NoisePart) -> bool:
    """False if it is plain, without tracing, that a noise is no function of normals."""
    if _is_users_code(part):
        return is_scipy(part) or _is_model(part) or bool(closed_form_of(part) or quantile_of(part))
    return hasattr(part, "_from_normals")


class TracedNoise(eqx.Module):
    """A noise as a pytree of arrays. It has those optional methods that the original had.

    Attributes:
        draw: From a key, `batch` draws.
        programs: The optional methods, by name. Each takes a single draw.
        name: That of the original's class, for errors.
    """

    draw: Traced
    programs: dict[str, Any]
    name: str = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)
    is_discrete: bool = eqx.field(static=True)
    has_rsample: bool = eqx.field(static=True)
    _fills_the_line: bool = eqx.field(static=True)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree:
        if isinstance(self.programs.get("from_normals"), Traced):
            # A family that we have too is drawn our way, which is faster and holds further.
            one = self._one_draw
            normals = Normal(one.shape, dtype=_float_like(one.dtype)).sample(key, sample_shape)
            return self._over_draws("from_normals")(normals)
        size, key = math.prod(sample_shape), fold_in(as_key(key), jnp.uint32(0))
        batches = jnp.arange(-(-size // self.batch), dtype=jnp.uint32)

        def shaped(x: Array) -> Array:
            rows = x.reshape(len(batches) * self.batch, *x.shape[2:])
            return rows[:size].reshape((*sample_shape, *x.shape[2:]))

        return jax.tree.map(shaped, jax.vmap(lambda i: self.draw(sibling(key, i, 0)))(batches))

    @property
    def _one_draw(self) -> PyTree:
        return one_of(self.draw.output, self.batch)

    @property
    def log_prob(self) -> Callable[[Array], Array]:
        return self._over_draws("log_prob")

    @property
    def cumulant(self) -> Callable[[Array], Array]:
        return self._over_draws("cumulant")

    @property
    def tilt(self) -> Callable[[Array], Any]:
        return self._program("tilt")

    @property
    def mean(self) -> Array:
        return self._program("mean")()

    @property
    def variance(self) -> Array:
        return self._program("variance")()

    @property
    def _edges(self) -> list[Array]:
        return self._program("edges")()

    @property
    def _normals_shape(self) -> tuple[int, ...] | None:
        return self.shape if "from_normals" in self.programs else None

    def _from_normals(self, z: Array) -> Array:
        return self._over_draws("from_normals")(z.astype(_float_like(self.draw.dtype)))

    def _program(self, name: str) -> Any:
        if name not in self.programs:
            raise AttributeError(f"{self.name} has no `{name}` that JAX can trace.")
        return self.programs[name]

    def _over_draws(self, name: str) -> Callable[[Array], Array]:
        program = self._program(name)

        def over_draws(x: Array) -> Array:
            mapped = program
            for _ in range(0 if self.shape is None else x.ndim - len(self.shape)):
                mapped = jax.vmap(mapped)
            return mapped(x)

        return over_draws


def _traced_part(part: NoisePart, key: PRNGKeyArray, tilts: bool = True) -> TracedNoise:
    def traced_draws(size: int) -> Traced:
        return trace_afresh("noise", lambda key: sample_part(part, key, (size,)), key)

    # Small draws share the cost of splitting a key. A second size shows that the first was heeded.
    draw, batch = traced_draws(2), 2
    one = one_of(draw.output, batch)
    if sum(x.size for x in jax.tree.leaves(one)) < 8:
        draw, batch = traced_draws(8), 8
        one = one_of(draw.output, batch)
    is_array = isinstance(one, jax.ShapeDtypeStruct)
    is_whole = is_array and not jnp.issubdtype(one.dtype, jnp.inexact)
    return TracedNoise(
        draw,
        _optional_programs(part, one, key, tilts) if is_array else {},
        type(part).__name__,
        batch,
        one.shape if is_array else None,
        bool(_unless_it_fails(lambda: part.is_discrete))
        or (is_whole and hasattr(part, "log_prob")),
        is_reparametrised(part),
        bool(_unless_it_fails(lambda: fills_the_line(part))),
    )


def _optional_programs(
    part: NoisePart, one: jax.ShapeDtypeStruct, key: PRNGKeyArray, tilts: bool
) -> dict[str, Any]:
    real = jax.ShapeDtypeStruct(one.shape, _float_like(one.dtype))

    def attempt(function: Callable[..., Any], *args: Any) -> Traced | None:
        return _unless_it_fails(lambda: trace_afresh("noise", function, *args))

    def stated(moment: str) -> Array:
        value = getattr(part, moment)
        return jnp.asarray(value() if callable(value) else value)

    programs: dict[str, Any] = {
        "from_normals": _unless_it_fails(lambda: _quantile(part, one, real))
    }
    if hasattr(part, "log_prob"):
        programs["log_prob"] = attempt(lambda x: part.log_prob(x[None])[0], one)
        programs["edges"] = attempt(lambda: edges_of(part))
        programs["mean"] = attempt(lambda: stated("mean"))
        programs["variance"] = attempt(lambda: stated("variance"))
    if tilts and hasattr(part, "cumulant") and hasattr(part, "tilt"):
        programs["cumulant"] = attempt(part.cumulant, real)
        programs["tilt"] = attempt(lambda theta: _traced_part(part.tilt(theta), key, False), real)
    return {name: program for name, program in programs.items() if program is not None}


def _quantile(part: NoisePart, one: jax.ShapeDtypeStruct, real: jax.ShapeDtypeStruct) -> Any:
    # These libraries are not written for strict promotion.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        if closed_form := closed_form_of(part):
            return trace_afresh("noise", lambda z: closed_form(z).astype(one.dtype), real)
        icdf = quantile_of(part)
        return icdf and WideQuantile.of(icdf, one)


def _unless_it_fails(work: Callable[[], Any]) -> Any:
    """A method that a run may never call must not stop it. Libraries fail in many ways."""
    try:
        return work()
    except Exception:
        return None


def _float_like(dtype: np.dtype) -> np.dtype:
    return dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float)


def _is_users_code(part: NoisePart) -> bool:
    return is_noise(part) and (_is_model(part) or not type(part).__module__.startswith("jaxrisk."))


def _is_model(part: NoisePart) -> bool:
    """By its method's home, since models are built on this package."""
    return getattr(getattr(part, "sample", None), "__module__", "").startswith("jaxrisk._model")


class Mapped(eqx.Module):
    """`function` of each draw of `noise`. Its normals are those of the parts, end to end."""

    function: Traced
    noise: PyTree

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree:
        draws, _ = refusing_scores(self)._scored_sample(key, math.prod(sample_shape))
        return jax.tree.map(lambda x: x.reshape((*sample_shape, *x.shape[1:])), draws)

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        """Only a run's own blocks keep a `Sobol` inside. Other callers need independent draws."""
        return jax.vmap(self.function)(draw_block(self.noise, key, block, size))

    @property
    def _one_draw(self) -> PyTree:
        return self.function.output

    @property
    def _normals_shape(self) -> tuple[int, ...] | None:
        shapes = [normals_shape(part) for part in parts_of(without_sobol(self.noise))[0]]
        sizes = [math.prod(shape) for shape in shapes if shape is not None]
        return (sum(sizes),) if len(sizes) == len(shapes) else None

    def _from_normals(self, z: Array) -> PyTree:
        return refusing_scores(self)._scored_from_normals(z)[0]

    def _scored_sample(self, key: PRNGKeyArray, size: int) -> Weighted:
        return self._scored(lambda noise: sample(noise, key, (size,)))

    def _scored_from_normals(self, z: Array) -> Weighted:
        def draw(noise: PyTree) -> PyTree:
            parts, structure = parts_of(noise)
            shapes = [normals_shape(part) or () for part in parts]
            ends = np.cumsum([0, *map(math.prod, shapes)])
            return structure.unflatten(
                from_normals(part, z[:, ends[i] : ends[i + 1]].reshape(len(z), *shapes[i]))
                for i, part in enumerate(parts)
            )

        return self._scored(draw)

    def _scored(self, draw: Callable[[PyTree], PyTree]) -> Weighted:
        draws, weights = with_scores(without_sobol(self.noise), draw)
        return jax.vmap(self.function)(draws), weights
