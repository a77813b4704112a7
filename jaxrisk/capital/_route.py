"""How each chain's VaR and ES are found: by a method, or by a function of the user's own."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import LevelsLike, Traced, TreeLabels, as_count, trace_afresh
from jaxrisk._engine import work_of
from jaxrisk._methods import Importance, Method, Plain, Task, task_for
from jaxrisk._model import Family, LossModel, check_any_model, traced_family
from jaxrisk._summaries import Level, TailEstimate
from jaxrisk.nested import (
    Multilevel,
    Nested,
    Regression,
    multilevel_var_es,
    nested_var_es,
    regression_var_es,
)
from jaxrisk.tail import importance_var_es, var_es

# About 200 draws in a tail at 97.5%. Noise averages out over the chains, so they can be short.
_DEFAULT_DRAWS = 2**13
_CALL = "model_at(t, state)"
# An `estimator` that is short for a method is run as that method.
_SPELLINGS = (
    (var_es, None),
    (importance_var_es, Importance),
    (nested_var_es, Nested),
    (multilevel_var_es, Multilevel),
    (regression_var_es, Regression),
)
# The options that belong to a run, and not to its method.
_OF_THE_RUN = ("rtol", "atol", "block_size")


class Place(NamedTuple):
    """The arguments of `model_at`: their shapes, an example of their values, and their labels."""

    shapes: tuple[PyTree, PyTree]
    example: Callable[[], tuple[Array, PyTree]]
    labels: TreeLabels = TreeLabels({})


class Route(eqx.Module):
    """With a `task`, `function(t, state)` gives a model. Else it gives the estimate itself."""

    function: Family
    task: Task | None
    level: Level
    draws: Array

    def estimate(self, t: Array, state: PyTree, key: PRNGKeyArray) -> TailEstimate:
        if self.task is None:
            return self.function(t, state, key, self.level.alpha)
        return self.task.estimate(self.function(t, state), key)


def route_for(
    model_at: Callable[[Array, PyTree], LossModel],
    place: Place,
    alpha: LevelsLike,
    key: PRNGKeyArray,
    n: int | float | None,
    method: Method | None,
    estimator: Callable[..., TailEstimate] | None,
    options: dict[str, Any],
) -> tuple[Route, float]:
    """The route, and about how many numbers a chain draws."""
    if estimator is not None and (not callable(estimator) or isinstance(estimator, eqx.Module)):
        raise TypeError(
            f"`estimator` must be a function such as `jaxrisk.regression_var_es`, or None, got "
            f"{estimator!r}. Pass one of `jaxrisk.methods` as `method=`."
        )
    if estimator is not None and method is not None:
        raise ValueError("Give `method`, or `estimator`, which is another way to say it; not both.")
    while isinstance(estimator, functools.partial) and not estimator.args:
        estimator, options = estimator.func, estimator.keywords | options
    level, draws = Level.of(alpha), as_count("n", _DEFAULT_DRAWS if n is None else n)
    kinds = [kind for function, kind in _SPELLINGS if function is estimator]
    if estimator is not None and not kinds:
        rest = place.shapes, level, key, estimator, options | {"n": draws}
        function = place.labels.run(lambda model_at: _traced_estimator(model_at, *rest), model_at)
        return Route(function, None, level, jnp.asarray(float(draws))), work_of(None, draws)

    family, model = traced_family(
        _CALL, model_at, key, *place.shapes, labels=place.labels, example=place.example
    )
    options = dict(options)
    of_the_run = {name: options.pop(name) for name in _OF_THE_RUN if name in options}
    method = options.pop("method", method)
    if method is None:
        kind = next(iter(kinds), None) or type(model._default_method(True) or Plain())
        method, options = kind(**_known_to(kind, options)), {}
    if options:
        raise TypeError(f"`{next(iter(options))}` is an argument of the `method`. Give it there.")
    task, work = task_for(model, method, alpha, key, n, default_draws=_DEFAULT_DRAWS, **of_the_run)
    return Route(family, task, level, jnp.asarray(float(draws))), work


def _known_to(kind: type, options: dict[str, Any]) -> dict[str, Any]:
    """`options`, if all are arguments of the method `kind`."""
    for name in options.keys() - inspect.signature(kind).parameters.keys():
        raise TypeError(
            f"`{name}` is not an argument of this function, nor of `methods.{kind.__name__}`, "
            "which it runs."
        )
    return options


def _traced_estimator(
    model_at: Callable[[Array, PyTree], LossModel],
    place: tuple[PyTree, PyTree],
    level: Level,
    key: PRNGKeyArray,
    estimator: Callable[..., Any],
    options: dict[str, Any],
) -> Traced:
    def estimate(t: Array, state: PyTree, key: PRNGKeyArray, alpha: Array) -> TailEstimate:
        model = model_at(t, state)
        check_any_model(model, _CALL)
        found = estimator(model, alpha, key=key, **options)
        if not isinstance(found, TailEstimate):
            raise TypeError(
                f"`estimator` must return a `TailEstimate`, got {type(found).__name__}."
            )
        return dataclasses.replace(found, state=None, history=None)

    return trace_afresh("estimator", estimate, *place, key, level.alpha)
