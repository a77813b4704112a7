"""A model in NumPy, which JAX cannot trace, and one batch of its work."""

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Labelled, as_key, in_order_of, is_key, is_traced, on_host, read, to_device
from jaxrisk._model._base import Form, LossModel, as_scalar
from jaxrisk._model._entries import Entries
from jaxrisk.noise import draw_as_written, sample, traced_noise

T = TypeVar("T")

CANNOT_TRACE = (
    "A model in NumPy runs on the host, so it cannot be used inside `jit`, `vmap`, `scan` or "
    "`grad`. For derivatives call `jaxrisk.sensitivities`, which takes differences on common "
    "draws. For many scenarios call `jaxrisk.conditional_var_es`."
)


class HostFunction:
    """A leaf of a call's arguments that sends the call to the host. It came in as `name`."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name, self.function = name, function

    def __call__(self, *arguments: Any) -> Any:
        try:
            value = self.function(*arguments)
        except jax.errors.JAXTypeError as error:
            raise TypeError(CANNOT_TRACE) from error
        if isinstance(value, jax.Array | dict | tuple) and is_traced(value):
            raise TypeError(CANNOT_TRACE)
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.name, self._pickled)

    @functools.cached_property
    def _pickled(self) -> bytes:
        """By value, which serves lambdas and notebooks too; failing that, by name."""
        import cloudpickle

        try:
            return cloudpickle.dumps(self.function)
        except jax.errors.JAXTypeError as error:
            raise TypeError(CANNOT_TRACE) from error
        except (pickle.PicklingError, TypeError) as error:
            try:
                return pickle.dumps(self.function)
            except (pickle.PicklingError, TypeError, AttributeError):
                raise TypeError(
                    f"`{self.name}` cannot be sent to the workers of `executor` ({error}). Build "
                    "what cannot be pickled inside the function, or use threads."
                ) from error


def _unpickled(name: str, pickled: bytes) -> HostFunction:
    return HostFunction(name, pickle.loads(pickled))


@dataclasses.dataclass(frozen=True, eq=False)
class HostBatch:
    """`count` draws still to be made from a seed, or to be priced. It needs no JAX backend.

    Attributes:
        given: The seed for a sampler, or the draws for a pricer.
        by_position: Whether a draw's loss may be any pytree of arrays, and not only one number.
        weights: The likelihood ratios of the draws, if they have any.
    """

    function: HostFunction
    given: np.random.SeedSequence | PyTree
    count: int
    by_position: bool
    weights: np.ndarray | None = None

    def losses(self) -> np.ndarray:
        """In float64: a vector, or `by_position` a column for each position."""
        parts = [np.asarray(x.values, float) for x in self.parts()[0]]
        if not self.by_position:
            return parts[0].reshape(self.count)
        return np.hstack([x.reshape(self.count, -1) for x in parts])

    def entries(self) -> tuple[Entries, np.ndarray]:
        """The layout of a loss that may be an array or a dict, and a column for each entry."""
        value, name = self._value(lambda x: type(x) is not dict)[0], f"{self.function.name}(...)"
        entries, parts = Entries.of_rows(name, value)
        return entries, np.asarray(entries.columns(name, entries, parts), float)

    def dtypes(self) -> list[np.dtype]:
        """For each column of `entries`, the type that the function gives it in."""
        parts = self._value(lambda x: type(x) is not dict)[1]
        return [x.values.dtype for x in parts for _ in range(math.prod(x.values.shape[1:]))]

    def parts(self) -> tuple[list[Labelled], Any]:
        """The leaves of the function's value, checked, and its structure."""
        if not self.by_position:
            return self._one_loss()
        return self._value(lambda x: not isinstance(x, dict | tuple))[1:]

    def _one_loss(self) -> tuple[list[Labelled], Any]:
        _, parts, structure = self._value(lambda x: True)
        if math.prod((shape := parts[0].values.shape)[1:]) != 1:
            raise ValueError(
                f"`{self.function.name}` must return shape ({self.count},), one loss for each "
                f"draw, but it returned shape {shape}. Sum positions with `.sum(axis=1)`, or call "
                "`contributions`. Only `var_es`, `exceedance` and `risk` take several losses, and "
                "not with a method that fits its draws to one tail."
            )
        return parts, structure

    def _value(self, is_whole: Callable[[Any], bool]) -> tuple[Any, list[Labelled], Any]:
        """The function's value; its leaves, checked; and its structure."""
        rng = before = None
        if isinstance(self.given, np.random.SeedSequence):
            # A fresh copy, since spawning from a seed changes it.
            seed = np.random.SeedSequence(self.given.entropy, spawn_key=self.given.spawn_key)
            rng = np.random.default_rng(seed)
            before = _progress_of(rng)
        value = self.function(self.given) if rng is None else self.function(rng, self.count)
        leaves, structure = jax.tree.flatten(value, is_leaf=is_whole)
        parts = [self._checked(leaf) for leaf in leaves]
        if rng is not None and _progress_of(rng) == before and any(map(_varies, parts)):
            raise ValueError(
                f"`{self.function.name}` did not use the generator that it was given, so its "
                "blocks may repeat each other, and the key decides nothing. Draw from `rng`: pass "
                "`random_state=rng` to SciPy, and seed anything else with `rng.integers(2**32)`."
            )
        return value, parts, structure

    def _checked(self, value: object) -> Labelled:
        name = self.function.name
        if value is None:
            raise TypeError(f"`{name}` must return {self.count} losses, but it returned None.")
        part = read(f"{name}(...)", value)
        shape = part.values.shape
        if shape[:1] != (self.count,):
            raise ValueError(
                f"`{name}` must return a loss for each of the {self.count} draws that it was asked "
                f"for, along the first axis, but it returned shape {shape}."
            )
        return part


def _progress_of(rng: np.random.Generator) -> tuple[Any, int]:
    """It changes once the generator has been drawn from, or has spawned another."""
    seed: Any = rng.bit_generator.seed_seq
    return rng.bit_generator.state, seed.n_children_spawned


def _varies(part: Labelled) -> bool:
    values = np.asarray(part.values)
    return bool(np.any((values > values[:1]) | (values < values[:1])))


class HostModel(LossModel):
    """A model in NumPy, from `Model.from_numpy` or `Model.from_numpy_sampler`.

    Attributes:
        function: A sampler if `noise` is None, and else a pricer of batches of that noise.
        draw: Once it is traced, the shapes of one draw, with its dicts in the user's order.
        by_position: As in `HostBatch`.
    """

    function: Callable[..., Any]
    noise: PyTree
    draw: PyTree = eqx.field(static=True, default=None, repr=False)
    by_position: bool = eqx.field(static=True, default=False, repr=False)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Losses, with `sample_shape` as their leading axes."""
        key, count = as_key(key), math.prod(sample_shape)
        model = self._traced(key, lambda name, value: value)
        if is_traced((key, model.noise)):
            raise TypeError(CANNOT_TRACE)
        if model.noise is None:
            batch = model._seeded(on_host(key), 0, count)
        else:
            batch = model._priced(sample(model.noise, key, (count,)), None, count)
        parts, structure = batch.parts()
        arrays = (np.asarray(x.values, float) for x in parts)
        return to_device(
            structure.unflatten(x.reshape(*sample_shape, *x.shape[1:]) for x in arrays)
        )

    @property
    def _outer_noise(self) -> PyTree:
        return self.noise

    def _traced(self, key: PRNGKeyArray, form: Form = as_scalar) -> Self:
        if isinstance(self.function, HostFunction):
            return self
        if self.noise is None:
            return type(self)(
                HostFunction("simulate", self.function), None, None, form != as_scalar
            )
        noise = traced_noise(self.noise, key)
        draw = draw_as_written(self.noise, noise, key)
        if any(map(is_key, jax.tree.leaves(draw))):
            raise TypeError(
                "`noise` draws JAX keys, which NumPy cannot use. To draw for yourself, use "
                "`Model.from_numpy_sampler`."
            )
        return type(self)(HostFunction("price", self.function), noise, draw, form != as_scalar)

    def _either(self, in_jax: T, on_host: T) -> T:
        return on_host

    def _traced_with_entries(self, key: PRNGKeyArray) -> tuple[Self, None]:
        return self._traced(key), None

    @property
    def _dtype(self) -> jnp.dtype:
        return jnp.result_type(float)

    def _seeded(self, words: np.ndarray, block: int, count: int) -> HostBatch:
        """Of a traced sampler: a block, whose generator comes from a key's `words`."""
        seed = np.random.SeedSequence(words.tolist(), spawn_key=(block,))
        return HostBatch(self._function, seed, count, self.by_position)

    def _priced(self, draws: PyTree, weights: Array | None, count: int) -> HostBatch:
        """Of a traced pricer. It gets copies, which it may overwrite."""
        draws, ratios = jax.tree.map(lambda x: np.array(x, float), (draws, weights))
        draws = in_order_of(self.draw, draws)
        return HostBatch(self._function, draws, count, self.by_position, ratios)

    @property
    def _function(self) -> HostFunction:
        assert isinstance(self.function, HostFunction)
        return self.function


def needs_tracing(name: str) -> TypeError:
    return TypeError(
        f"`{name}` is a model in NumPy, and this function needs a loss that JAX can trace. Models "
        "in NumPy serve `var_es`, `conditional_var_es`, `contributions`, `sensitivities`, "
        "`exceedance`, `risk` and the capital functions."
    )
