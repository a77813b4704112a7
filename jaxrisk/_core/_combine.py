"""`combine`: a smooth function of any results, with an error bar.

Figures from common draws have correlated errors, which their own error bars do not show. A run's
draws fall into 32 independent lanes, and to first order the error of a figure is a sum of one term
from each lane. A result keeps those terms, centred. The delta method carries them through a
function f of the figures x,

    term of lane l for f = sum over i of (df / dx_i) (term of lane l for x_i),

and the squares of the new terms add up to the variance of f, with 31 degrees of freedom. This is
the method of random groups (Wolter, Introduction to Variance Estimation, chapter 2). It need not
be told whether two runs share their draws: if they do not, their terms are independent.

An error bar may hold more than the lanes account for, such as the noise of a fit. Those parts are
independent of the lanes, but nothing is known of how they are correlated with each other, so each
is counted at its worst, |df / dx_i| times its size. The error of a figure that has no lanes at all
may be correlated with theirs too, and is added on top.

The cost is 32 derivatives of f and 64 values of it, and a row of its Jacobian for each output.
"""

import copy
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core._arrays import root_sum_square
from jaxrisk._core._autodiff import stop_gradient
from jaxrisk._core._by_name import ResultsByName
from jaxrisk._core._compile import compiled_quickly
from jaxrisk._core._result import LANES, LaneErrors, Result, Status, critical_value, first_fault
from jaxrisk._core._tables._columns import Columns, figure_columns
from jaxrisk._core._tracing._traced import Traced, in_order_of, trace_afresh

# Of the error bar, the most that a function may depart from its tangent. A ratio gets there when
# its denominator is five standard errors from zero, where its 95% interval still covers 93%.
_MOST_CURVATURE = 1 / 3
# Rows of the Jacobian that are held together.
_ROWS_AT_ONCE = 256
# In units of a dtype's epsilon, the rounding that a short formula may add to its value.
_ROUNDING = 4


class Combination(Result):
    """A function of some results. It may itself be passed to `combine`.

    Attributes:
        value: What the function returned.
        stderr: Its standard error, which allows for the draws that the results have in common.

    >>> estimate = var_es(Model(lambda x: x, noise.Normal()), 0.975, key=jax.random.key(0))
    >>> ratio = combine(lambda e: e.es / e.var, estimate)
    >>> print(f"{ratio.value:.2f}", ratio.ok)
    1.19 True
    """

    value: Array
    stderr: Array

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high), from Student's t with 31 degrees of freedom."""
        reach = critical_value(confidence, LANES - 1) * self.stderr
        return self.value - reach, self.value + reach

    def _columns(self) -> Columns:
        return figure_columns("value", self.value, self.stderr, self.interval())

    def _advice(self, code: Status) -> str:
        if code == Status.NOT_SMOOTH:
            return code.message
        return f"One of the results that were combined is not `ok`. {code.message}"


def combine(function: Callable[..., PyTree], *results: PyTree) -> Combination:
    """`function(*results)`, with an error bar that holds on common draws and on independent ones.

    Calls with the same key, noise and `n` see the same draws, so a difference of their figures is
    far more precise than either figure. The combination is not `ok` if any figure of `results` is
    not, or if `function` bends sharply within their errors. It works under `jit`, `vmap` and
    `grad`.

    Args:
        function: A smooth function that JAX can trace. It reads the results' figures, such as
            `.var`, `.es` and `.value`, and returns a number, an array, or a dict of those. Fields
            that have no error bar, such as `alpha`, count as exact.
        results: Any results, or lists or dicts of them.

    Returns:
        A `Combination`, or for a dict a `ResultsByName` of them.

    >>> def estimate(size):
    ...     model = Model(lambda x: x[0] + size * x[1], noise.Normal(2))
    ...     return var_es(model, 0.975, key=jax.random.key(0))
    >>> added = combine(lambda a, b: a.es - b.es, estimate(0.3), estimate(0.0))
    >>> print(f"{added.value:.1f} +- {added.stderr:.3f}")
    0.1 +- 0.002
    """
    leaves, structure = jax.tree.flatten(results, is_leaf=lambda x: isinstance(x, Result))
    inputs = [leaf for leaf in leaves if isinstance(leaf, Result)]
    _check(function, inputs)
    stderrs = [result._stderrs() for result in inputs]
    figures = [
        {name: getattr(result, name) for name in names}
        for result, names in zip(inputs, stderrs, strict=True)
    ]
    outputs = []

    def of_figures(figures: list[dict[str, PyTree]]) -> list[Array]:
        changed = map(_with_fields, inputs, figures)
        arguments = structure.unflatten(
            next(changed) if isinstance(x, Result) else x for x in leaves
        )
        outputs.append(_as_floats(function(*in_order_of(results, arguments))))
        return jax.tree.leaves(outputs[-1])

    traced = trace_afresh("function", of_figures, figures)
    lane_errors = [result._lane_errors for result in inputs]
    parts = _combined(traced, figures, stderrs, lane_errors, [x.status for x in inputs])
    return ResultsByName.of(
        in_order_of(outputs[-1], jax.tree.structure(outputs[-1]).unflatten(parts))
    )


def _check(function: object, inputs: list[Result]) -> None:
    if not callable(function):
        raise TypeError(
            f"`function` must be a function of the results, got {type(function).__name__}. Write "
            "`combine(lambda a, b: a.es - b.es, first, second)`."
        )
    if not inputs:
        raise TypeError(
            "`results` must hold a result, such as `var_es` returns. Pass the whole result, not "
            "its `.es`: a bare array has no error bar."
        )
    for place, result in enumerate(inputs):
        which = f"Result {place + 1}, a `{type(result).__name__}`,"
        if result._lane_errors is None:
            raise ValueError(
                f"{which} was saved by an earlier release, which did not keep the errors by lane "
                "that `combine` needs. Run it again."
            )
        if not result._stderrs():
            raise TypeError(
                f"{which} has no figure with an error bar. If it has an `estimate`, pass that."
            )


def _as_floats(value: PyTree) -> PyTree:
    if type(value) is dict:
        return {name: _as_floats(part) for name, part in value.items()}
    if value is None or isinstance(value, Result | ResultsByName):
        raise TypeError(f"`function` must return numbers, got {type(value).__name__}.")
    array = jnp.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"`function` must be smooth and return floats, got {array.dtype}.")
    return array


def _with_fields(result: Result, fields: dict[str, PyTree]) -> Result:
    changed = copy.copy(result)
    vars(changed).update(
        {name: in_order_of(getattr(result, name), x) for name, x in fields.items()}
    )
    return changed


@compiled_quickly
def _combined(
    function: Traced,
    figures: list[dict[str, PyTree]],
    stderrs: list[dict[str, PyTree]],
    lane_errors: list[dict[str, LaneErrors]],
    statuses: list[Array],
) -> list[Combination]:
    """One for each of the arrays that `function(figures)` returns."""
    values = function(figures)
    function, figures, stderrs, lane_errors = stop_gradient(
        (function, figures, stderrs, lane_errors)
    )
    terms, errors = _split_errors(figures, stderrs, lane_errors)
    codes = jnp.concatenate([jnp.ravel(x).astype(jnp.int32) for x in statuses])
    inherited = codes[jnp.argmax(codes != int(Status.OK))]

    def one(place: int, value: Array) -> Combination:
        def output(figures: PyTree) -> Array:
            return function(figures)[place]

        at_estimate, tangent = jax.linearize(output, figures)
        by_lane = jax.vmap(tangent, in_axes=-1, out_axes=-1)(terms)
        explained = root_sum_square(by_lane)
        beyond_lanes, without_lanes, rounding = _at_worst(output, figures, errors)
        stderr = jnp.hypot(explained, beyond_lanes) + without_lanes
        curvature = _departure(output, figures, terms, by_lane)
        rounding += _spacing(at_estimate)
        is_smooth = curvature <= _MOST_CURVATURE * stderr + _ROUNDING * rounding
        own = first_fault((~(is_smooth & jnp.isfinite(at_estimate + stderr)), Status.NOT_SMOOTH))
        return Combination(
            jnp.where(inherited > 0, inherited, own),
            value,
            stderr,
            _lane_errors={"value": LaneErrors(by_lane, explained)},
        )

    return [one(place, value) for place, value in enumerate(values)]


def _split_errors(
    figures: list[dict[str, PyTree]],
    stderrs: list[dict[str, PyTree]],
    lane_errors: list[dict[str, LaneErrors]],
) -> tuple[PyTree, PyTree]:
    """Shaped like `figures`: the terms of the lanes, and three errors, each on a last axis.

    The first is what a figure's lanes leave over, the second the whole error of a figure that has
    no lanes, and the third the rounding of its dtype.
    """

    def known(name: str, figure: PyTree, lanes: dict[str, LaneErrors]) -> LaneErrors:
        no_terms = jax.tree.map(lambda x: jnp.zeros((*x.shape, LANES), x.dtype), figure)
        return lanes.get(name, LaneErrors(no_terms, jax.tree.map(jnp.zeros_like, figure)))

    def left(figure: Array, stderr: Array, explained: Array) -> Array:
        stderr, explained = stderr.astype(figure.dtype), explained.astype(figure.dtype)
        rest = jnp.sqrt(jnp.maximum(stderr - explained, 0)) * jnp.sqrt(stderr + explained)
        beside = jnp.where(explained == 0, 0, jnp.maximum(rest, _spacing(figure) / 2))
        return jnp.stack([beside, jnp.where(explained == 0, stderr, 0), _spacing(figure)], axis=-1)

    terms, unexplained = [], []
    for own, errors, lanes in zip(figures, stderrs, lane_errors, strict=True):
        parts = {name: known(name, figure, lanes) for name, figure in own.items()}
        by_lane = {name: part.terms for name, part in parts.items()}
        terms.append(jax.tree.map(lambda x, term: term.astype(x.dtype), own, by_lane))
        explained = {name: part.stderr for name, part in parts.items()}
        unexplained.append(jax.tree.map(left, own, errors, explained))
    return terms, unexplained


def _at_worst(function: Callable[[PyTree], Array], figures: PyTree, errors: PyTree) -> Array:
    """How far `function` moves if each figure errs by its entry in `errors`, the worst way.

    The last axis of `errors` is the first of the result.
    """
    value, gradient_of = jax.vjp(function, figures)

    def of_output(place: Array) -> Array:
        (row,) = gradient_of(
            jax.nn.one_hot(place, value.size, dtype=value.dtype).reshape(value.shape)
        )
        return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(moves, row, errors)))

    def moves(slopes: Array, sizes: Array) -> Array:
        # A figure that is not read may be NaN.
        terms = jnp.where(slopes[..., None] == 0, 0, jnp.abs(slopes)[..., None] * sizes)
        return terms.reshape(-1, sizes.shape[-1]).sum(0).astype(value.dtype)

    places = jnp.arange(value.size, dtype=jnp.int32)
    return jax.lax.map(of_output, places, batch_size=_ROWS_AT_ONCE).T.reshape(-1, *value.shape)


def _departure(
    function: Callable[[PyTree], Array], figures: PyTree, terms: PyTree, linear: Array
) -> Array:
    """The root mean square by which `function` leaves its tangent, over errors of typical size.

    A lane's terms, times the root of the number of lanes, are one draw of all the figures' errors.
    """

    def at(scale: float) -> Array:
        moved = jax.tree.map(lambda x, term: x[..., None] + scale * term, figures, terms)
        values = jax.vmap(function, in_axes=-1, out_axes=-1)(moved)
        return values - function(figures)[..., None] - scale * linear

    departures = jnp.concatenate([at(math.sqrt(LANES)), at(-math.sqrt(LANES))], axis=-1)
    return root_sum_square(departures) / math.sqrt(2 * LANES)


def _spacing(x: Array) -> Array:
    return float(jnp.finfo(x.dtype).eps) * jnp.abs(x)
