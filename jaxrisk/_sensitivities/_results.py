"""Derivatives with their error bars, as `sensitivities` and `contributions` return them."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import (
    AnyArray,
    Columns,
    EntryLabels,
    LaneErrors,
    Result,
    Status,
    TreeLabels,
    critical_value,
    entry_column,
    figure_columns,
    key_column,
    namespace,
)
from jaxrisk._derivatives import Jackknifed, above_rounding, jackknife_stderr, lane_errors
from jaxrisk._measures import Risk
from jaxrisk._summaries import TailEstimate, TailInterval, ratio
from jaxrisk.noise import LANES

# What `jax.tree.structure` returns. JAX's own name for it cannot be used as a type.
PyTreeDef = Any


class Sensitivities(Result):
    """Derivatives of VaR and ES, each a pytree like the parameters.

    Every leaf has the axes of `alpha`, then those of its parameter. `status` has those of `alpha`.

    Attributes:
        var: The derivatives of the VaR, or the positions' contributions to it.
        es: The same for ES.
        var_stderr: The standard errors of `var`.
        es_stderr: Those of `es`.
        estimate: The VaR and ES themselves.

    >>> model_at = lambda scale: Model(lambda x: scale * x, noise.Normal())
    >>> greeks = sensitivities(model_at, 2.0, 0.975, key=jax.random.key(0))
    >>> print(f"{greeks.var:.1f} {greeks.es:.1f} {greeks.estimate.es:.1f}")
    2.0 2.3 4.7
    """

    var: PyTree
    es: PyTree
    var_stderr: PyTree
    es_stderr: PyTree
    estimate: TailEstimate
    _entry_labels: EntryLabels | None = None

    @property
    def alpha(self) -> Array:
        """The confidence levels."""
        return self.estimate.alpha

    @property
    def cost(self) -> Array:
        """That of the estimate. The derivatives make its draws once more."""
        return self.estimate.cost

    def interval(self, confidence: float = 0.95) -> TailInterval:
        """Confidence intervals; `low` and `high` are pytrees too."""
        return TailInterval(
            _ends(self.var, self.var_stderr, confidence), _ends(self.es, self.es_stderr, confidence)
        )

    def _row_status(self) -> Array:
        return _for_each_entry(self.status, self.es)

    def _columns(self) -> Columns:
        interval, levels = self.interval(), self.status.ndim
        columns = key_column("alpha", np.repeat(self.estimate.alpha, self._row_status().shape[-1]))
        columns |= entry_column("by", self.es, levels, self._entry_labels)
        for name, value, stderr, ends in (
            ("dVaR", self.var, self.var_stderr, interval.var),
            ("dES", self.es, self.es_stderr, interval.es),
        ):
            columns |= _entry_columns(name, self.status, value, stderr, ends)
        return columns


class RiskSensitivities(Result):
    """Derivatives of a risk measure.

    Attributes:
        value: The derivatives, as a pytree like the parameters.
        stderr: Their standard errors.
        estimate: The measure itself, as `risk` gives it.

    >>> model_at = lambda mean: Model(lambda x: mean + x, noise.Normal())
    >>> slope = sensitivities(model_at, 3.0, measures.Mean(), key=jax.random.key(0))
    >>> print(f"{slope.value:.1f} {slope.estimate.value:.1f}")
    1.0 3.0
    """

    value: PyTree
    stderr: PyTree
    estimate: Risk
    _entry_labels: EntryLabels | None = None

    @property
    def cost(self) -> Array:
        """That of the estimate. The derivatives make its draws once more."""
        return self.estimate.cost

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """A confidence interval (low, high), whose ends are pytrees too."""
        return _ends(self.value, self.stderr, confidence)

    def _row_status(self) -> Array:
        return _for_each_entry(self.status, self.value)

    def _columns(self) -> Columns:
        names = entry_column("by", self.value, self.status.ndim, self._entry_labels)
        return names | _entry_columns(
            "drisk", self.status, self.value, self.stderr, self.interval()
        )

    def _advice(self, code: Status) -> str:
        return self.estimate._advice(code)


def _ends(values: PyTree, stderrs: PyTree, confidence: float) -> tuple[PyTree, PyTree]:
    z = critical_value(confidence, LANES - 1)
    low = jax.tree.map(lambda value, stderr: value - z * stderr, values, stderrs)
    return low, jax.tree.map(lambda value, stderr: value + z * stderr, values, stderrs)


def _for_each_entry(status: Array, values: PyTree) -> Array:
    entries = sum(x.size for x in jax.tree.leaves(values)) // status.size
    return jnp.repeat(status[..., None], entries, axis=-1)


def _entry_columns(
    name: str, status: Array, value: PyTree, stderr: PyTree, ends: tuple[PyTree, PyTree]
) -> Columns:
    def flat(tree: PyTree) -> np.ndarray:
        return np.hstack([np.reshape(x, (status.size, -1)) for x in jax.tree.leaves(tree)])

    return figure_columns(name, flat(value), flat(stderr), [flat(end) for end in ends])


class Derivative(NamedTuple):
    """That of one figure, by a list of arrays. Each field is such a list.

    Compiled code sees lists, and never the user's own containers.

    Attributes:
        lane_terms: On a last axis, each lane's part in the error.
        lane_stderr: The part of `stderr` that those stand for.
    """

    value: list[Array]
    stderr: list[Array]
    lane_terms: list[Array]
    lane_stderr: list[Array]

    @classmethod
    def of(cls, rows: AnyArray, unseen: AnyArray | float, params: list[AnyArray]) -> Self:
        """From a jackknife's `rows`, on a first axis, and the error that they leave `unseen`.

        The last axis runs over all the entries of `params`, whose shapes and dtypes it takes.
        """
        xp, seen = namespace(rows), jackknife_stderr(rows)
        stderr = above_rounding(xp.hypot(seen, unseen), rows[0])
        terms = [xp.moveaxis(x, 0, -1) for x in split_like(params, lane_errors(rows))]
        value, stderr, seen = (split_like(params, x) for x in (rows[0], stderr, seen))
        return cls(value, stderr, terms, seen)

    def summing_to(self, total: Array) -> Self:
        """With the gap between the sum of its entries and `total` shared out by their errors."""

        def summed(arrays: list[Array]) -> Array:
            return functools.reduce(jnp.add, (x.reshape(*total.shape, -1).sum(-1) for x in arrays))

        rate = ratio(total - summed(self.value), summed(self.stderr))
        shares = [x * jnp.expand_dims(rate, range(total.ndim, x.ndim)) for x in self.stderr]
        return self._replace(value=list(map(jnp.add, self.value, shares)))

    def shaped(self, structure: PyTreeDef) -> tuple[PyTree, PyTree, LaneErrors]:
        """The value, its standard error and its `LaneErrors`, as pytrees of this `structure`."""
        value, stderr, terms, seen = map(structure.unflatten, self)
        return value, stderr, LaneErrors(terms, seen)


class TailDerivatives(NamedTuple):
    """What a `Sensitivities` is made from. `doubt` is the `Status` of the derivatives alone."""

    estimate: TailEstimate
    var: Derivative
    es: Derivative
    doubt: Array

    @classmethod
    def of(
        cls, estimate: TailEstimate, found: Jackknifed, params: list[AnyArray], doubt: AnyArray
    ) -> Self:
        """`found` and `doubt` have a first axis for the levels. It works in NumPy too."""
        xp, levels = namespace(found.var), estimate.status.shape
        is_finite = xp.isfinite(found.var[:, 0] + found.es[:, 0]).all(-1)
        doubt = xp.where(is_finite, doubt, np.int32(Status.NAN_DERIVATIVE))

        def derivative(rows: AnyArray, unseen: AnyArray) -> Derivative:
            rows = xp.moveaxis(rows, 1, 0).reshape(1 + LANES, *levels, -1)
            return Derivative.of(rows, unseen.reshape(*levels, -1), params)

        var, es = derivative(found.var, found.var_unseen), derivative(found.es, found.es_unseen)
        return cls(estimate, var, es, doubt.reshape(levels))

    def adding_up(self) -> Self:
        """As contributions. A run's summary and its second pass differ, within the error bars."""
        var, es = self.var.summing_to(self.estimate.var), self.es.summing_to(self.estimate.es)
        return self._replace(var=var, es=es)

    def result(self, structure: PyTreeDef, labels: TreeLabels | None = None) -> Sensitivities:
        """With each derivative as a pytree of this `structure`."""
        var, var_stderr, var_lanes = self.var.shaped(structure)
        es, es_stderr, es_lanes = self.es.shaped(structure)
        return Sensitivities(
            status=jnp.where(self.estimate.ok, self.doubt, self.estimate.status),
            var=var,
            es=es,
            var_stderr=var_stderr,
            es_stderr=es_stderr,
            estimate=self.estimate,
            _entry_labels=None if labels is None else labels.on(es),
            _lane_errors={"var": var_lanes, "es": es_lanes},
        )


def split_like(params: list[AnyArray], flat: AnyArray) -> list[AnyArray]:
    """The last axis of `flat`, cut into the shapes and dtypes of `params`."""
    cuts = np.cumsum([math.prod(x.shape) for x in params])[:-1]
    parts = zip(namespace(flat).split(flat, cuts, axis=-1), params, strict=True)
    return [part.reshape((*flat.shape[:-1], *x.shape)).astype(x.dtype) for part, x in parts]
