"""Models that depend on a state or on parameters."""

import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import TreeLabels, as_decimals, in_order_of, is_traced, on_host, trace_afresh
from jaxrisk._model._base import LossModel, check_any_model
from jaxrisk._model._host import CANNOT_TRACE, HostFunction, HostModel, needs_tracing

# From the leaves of a state or of parameters, a traced model.
Family = Callable[..., Any]
_NO_LABELS = TreeLabels({})


def traced_family(
    call: str,
    model_at: Callable[..., LossModel],
    key: PRNGKeyArray,
    *arguments: PyTree,
    labels: TreeLabels = _NO_LABELS,
    example: Callable[[], tuple[PyTree, ...]] | None = None,
) -> tuple[Family, LossModel]:
    """`model_at` as a traced function that gives traced models, and the shapes of one of those.

    `call` is how an error writes it, such as "model_at(state)". `labels` are those of its last
    argument. A caller that serves models in NumPy gives an `example` of the arguments' values. For
    those models the family stays a Python function, which is handed NumPy values.
    """

    def family_of(model_at: Callable[..., LossModel]) -> tuple[Family, LossModel]:
        def traced(*arguments: PyTree) -> LossModel:
            model = model_at(*arguments)
            check_any_model(model, call)
            if isinstance(model, HostModel):
                raise _GivesHostModel
            return model._traced(key)

        family = trace_afresh("model_at", traced, *arguments)
        return family, family.output

    def on_the_host(values: tuple[PyTree, ...]) -> tuple[Family, LossModel]:
        if is_traced(values):
            raise TypeError(CANNOT_TRACE)
        family = _host_family(call, labels.on_host(model_at), key, arguments)
        return family, family(*values)

    try:
        return labels.run(family_of, model_at)
    except _GivesHostModel:
        if example is None:
            raise needs_tracing(call) from None
    except Exception as error:
        # What it builds its model from, such as `float(state)`, may need values already.
        if example is None:
            raise
        try:
            return on_the_host(example())
        except Exception as second:
            if not isinstance(second, _OtherModel) and type(second) is not type(error):
                error.add_note(f"On NumPy values, `{call}` raised {second!r}.")
        raise
    return on_the_host(example())


def family_of_parameters(
    model_at: Callable[[PyTree], PyTree],
    params: PyTree,
    key: PRNGKeyArray,
    labels: TreeLabels = _NO_LABELS,
    *,
    serves_host: bool = False,
) -> tuple[Family, LossModel, PyTree]:
    """As `traced_family`, for a function of the floats in `params`. Those are returned third."""
    floats, rest = eqx.partition(params, eqx.is_inexact_array)

    def of_floats(floats: PyTree) -> Any:
        return model_at(with_floats(params, floats, rest))

    example = (lambda: (floats,)) if serves_host else None
    call = "model_at(params)"
    return *traced_family(call, of_floats, key, floats, labels=labels, example=example), floats


def with_floats(params: PyTree, floats: PyTree, rest: PyTree) -> PyTree:
    """`params` with other floats, of which any array may have become a row with labels."""
    joined = jax.tree.map(
        lambda kept, new: new if kept is None else kept, rest, floats, is_leaf=lambda x: x is None
    )
    return in_order_of(params, joined)


class _GivesHostModel(Exception):
    """Ends the trace of a `model_at` that has turned out to give a model in NumPy."""


class _OtherModel(TypeError):
    """Given NumPy values, `model_at` gave a model that is not in NumPy."""


def _host_family(
    call: str, model_at: Callable[..., LossModel], key: PRNGKeyArray, like: tuple[PyTree, ...]
) -> HostFunction:
    structure, one_at_a_time = jax.tree.structure(like), threading.Lock()

    def family(*arguments: PyTree) -> LossModel:
        values = structure.unflatten(map(in_float64, jax.tree.leaves(arguments)))
        with one_at_a_time:
            model = model_at(*in_order_of(like, values))
        if not isinstance(model, HostModel):
            raise _OtherModel(f"`{call}` must give a model in NumPy always or never, got {model}.")
        return model._traced(key)

    return HostFunction("model_at", family)


def in_float64(value: object) -> Any:
    """A NumPy copy. A float32 stands for its shortest decimal, so that 0.1 is 0.1 again."""
    array = np.array(on_host(value))
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        array = as_decimals(array)
    return array[()]
