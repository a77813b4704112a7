"""What every estimator returns: figures, with a status that says whether to trust them."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy import special

from jaxrisk._core._checks import is_traced
from jaxrisk._core._tables._columns import Columns, column, position_column
from jaxrisk._core._tables._labelled import Index
from jaxrisk._core._tables._labels import Labels
from jaxrisk._core._tables._printing import Table, Tabular

# A run's draws fall into this many independent groups. An error bar from their spread is then good
# to an eighth, and its 95% interval only 4% wider than if the variance were known.
LANES = 32


class Status(enum.IntEnum):
    """The codes in a result's `status`. Each has a `message` with the cause and the fix.

    >>> Status(int(empirical_var_es([1.0, 2.0, 3.0], 0.9).status)).name
    'FEW_TAIL_DRAWS'
    """

    OK = 0
    NAN_LOSS = 1
    BAD_LEVEL = 2
    BAD_WEIGHTS = 3
    INFINITE_LOSS = 4
    FEW_TAIL_DRAWS = 5
    HEAVY_TAIL = 6
    NOT_CONVERGED = 7
    TOLERANCE_NOT_REACHED = 8
    NAN_DERIVATIVE = 9
    LOSS_JUMPS = 10
    INNER_BIAS = 11
    POOR_FIT = 12
    PROJECTION_ACTIVE = 13
    NOT_UNIQUE = 14
    INFINITE_MOMENT = 15
    DIVERGED = 16
    MISCALIBRATED = 17
    FEW_EXCEEDANCES = 18
    SHORT_CHAINS = 19
    FEW_SCENARIOS = 20
    NOT_SHUFFLED = 21
    LIMIT_NOT_MET = 22
    NOT_SMOOTH = 23
    FEW_CLUSTERS = 24

    @property
    def message(self) -> str:
        """What went wrong, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The figures and their error bars can be trusted.",
    Status.NAN_LOSS: (
        "A loss was NaN, so the figures are NaN. Look for a log or root of a negative number, "
        "or 0/0, in the loss. A comparison that meets a NaN counts too, as when a Cholesky factor "
        "has failed; if that NaN is meant, mask it with `jnp.isnan`. For missing values in a "
        "sample, pass nan_policy='omit'."
    ),
    Status.BAD_LEVEL: (
        "`alpha` is outside (0, 1), or is not the level that `state` was made for, so the figures "
        "are NaN. Write 97.5% as 0.975."
    ),
    Status.BAD_WEIGHTS: (
        "A weight is negative or not finite, or all are zero, so the figures are NaN. "
        "Pass finite weights that are zero or positive."
    ),
    Status.INFINITE_LOSS: (
        "A loss in the tail is infinite, or so large that its square overflows. "
        "Cap the loss, change its units, or use float64."
    ),
    Status.FEW_TAIL_DRAWS: (
        "Too few draws fell in the tail for the error bars to hold. Take a lower level, or a "
        "longer history. For a model, use more draws, or `method=methods.Importance()`. "
        "Those do not help if `noise.Resample` has too few rows; if its rows are the whole law, "
        "give it `exact=True`."
    ),
    Status.HEAVY_TAIL: (
        "The tail looks too heavy to have a finite variance, so the ES error bar does not hold. "
        "On plain draws the VaR and its error bar still hold; try `methods.Importance()`, or cap "
        "the loss. Under importance sampling, the pilot may have missed a part: raise `n`."
    ),
    Status.NOT_CONVERGED: (
        "The run has not settled, so its error may exceed its error bar. For a published "
        "recursion, change the start, the step size or the burn-in. For a resumed run, check "
        "that the model is the one that the state came from. Under importance sampling, the shifts "
        "have missed part of the tail: raise `n`. For an allocation, check that the loss function "
        "is increasing, convex and negative somewhere."
    ),
    Status.TOLERANCE_NOT_REACHED: (
        "The budget ran out before the tolerance was reached; the error bars still hold. "
        "Raise the budget, or ask for a larger error."
    ),
    Status.NAN_DERIVATIVE: (
        "The loss has a NaN or infinite derivative at a draw in the tail. Look for a root or a "
        "log at zero, also in the unused branch of a `jnp.where`. In a search, lower the step size."
    ),
    Status.LOSS_JUMPS: (
        "The loss jumps as a parameter moves, so the pathwise derivative misses part of the "
        "change. Move that parameter into the noise and wrap it in `noise.LikelihoodRatio`, or "
        "smooth the jump."
    ),
    Status.INNER_BIAS: (
        "The bias from too few inner draws outweighs the noise of the run. "
        "Raise `n_inner`, or let `methods.Multilevel()` choose the counts."
    ),
    Status.POOR_FIT: (
        "Twin inner draws show that the regression misses the conditional mean by enough to "
        "matter. Give it more `factors`, a richer `basis` or a `network`, raise `n_fit`, or use "
        "`methods.Multilevel()`."
    ),
    Status.PROJECTION_ACTIVE: (
        "The projection was still holding the iterates back at the end, so the answer lies "
        "outside the box or at its edge. Widen the box, pass `growth=`, or use "
        "`shortfall_allocation`, which needs no box."
    ),
    Status.NOT_UNIQUE: (
        "The allocation is not unique: the expected loss function is flat, or not convex, as cash "
        "moves between some members. `LossOfSum` is always flat in that way; its total still "
        "holds. Give each member a strictly convex term of its own, as `MixedLoss` does."
    ),
    Status.INFINITE_MOMENT: (
        "The loss function seems to have no mean or no variance, as when an exponential moment "
        "does not exist, or else draws too rare to be seen rule them. The error bars are void. "
        "Lower the risk aversion, cap the losses, or take a loss function that grows more slowly."
    ),
    Status.DIVERGED: (
        "Training diverged, so the fit holds a network from before that, perhaps the untrained "
        "one. Lower the optimiser's learning rate, and check that the network and any simulator "
        "give finite numbers."
    ),
    Status.MISCALIBRATED: (
        "Losses pass the VaR too often or too seldom for its level, "
        "or the ES is not above the VaR. Train for longer or on more rows, and check that old and "
        "new rows follow one law."
    ),
    Status.FEW_EXCEEDANCES: (
        "Too few rows lie beyond the VaR for the figures to be trusted. Use more rows, or a "
        "lower level."
    ),
    Status.SHORT_CHAINS: (
        "Each scenario's chain is so short that its bias, which more scenarios do not average "
        "out, may outweigh the error bar. Raise `n`."
    ),
    Status.FEW_SCENARIOS: (
        "There are too few scenarios for the error bar to hold, or one of them makes most of the "
        "variance. Raise `n_scenarios`."
    ),
    Status.NOT_SHUFFLED: (
        "The batches do not follow one law, so the VaR lies among losses that were only counted. "
        "Start the `Summary` without `shuffled=True`. A host simulator must draw every block from "
        "the same law, with the generator that it is given."
    ),
    Status.LIMIT_NOT_MET: (
        "The search found no parameters that meet the limit, so the result holds those of the "
        "least ES that it found. Raise `limit`, or loosen the `projection`."
    ),
    Status.NOT_SMOOTH: (
        "The function bends sharply within the errors of its figures, or is not finite there, so "
        "its error bar is void. Look for a denominator near zero, or a `maximum` of figures that "
        "are nearly equal. Use more draws."
    ),
    Status.FEW_CLUSTERS: (
        "The largest losses come in so few clusters that even the widened error bars do not hold. "
        "Take a longer history or a lower level, or divide the losses by their volatility first. "
        "If the order of the rows means nothing, pass `dependent=False`."
    ),
}


class EstimateError(RuntimeError):
    """Raised by `check()` when a result is not `ok`. Its message gives each cause and its fix.

    >>> try:
    ...     empirical_var_es([1.0, 2.0, 3.0], 0.9).check()
    ... except EstimateError as error:
    ...     print(str(error).partition(".")[0])
    FEW_TAIL_DRAWS: Too few draws fell in the tail for the error bars to hold
    """


def first_fault(*faults: tuple[Any, Status], xp: Any = jnp) -> Array:
    """The code of the first (condition, code) pair whose condition holds, or else `OK`."""
    status = xp.int32(Status.OK)
    for condition, code in reversed(faults):
        status = xp.where(condition, xp.int32(code), status)
    return status


class LaneErrors(NamedTuple):
    """What `combine` needs to know of a figure's error.

    Attributes:
        terms: On a last axis, each lane's part in the error, to first order. They add up to zero,
            and their squares to an estimate of the variance.
        stderr: How much of the figure's standard error they stand for.
    """

    terms: PyTree
    stderr: PyTree


class Result(Tabular):
    """The base of all results. A result is a pytree that prints as a table.

    Attributes:
        status: A `Status` code for each figure. `ok` and `check()` read it.

    >>> result = empirical_var_es(jnp.arange(1000.0), [0.9, 0.999], dependent=False)
    >>> isinstance(result, Result), result.ok.tolist()
    (True, [True, False])
    """

    status: Array
    _labels: tuple[Labels, ...] = eqx.field(default=(), kw_only=True)
    # By the name of the figure. Loading skips the converter, so None marks an older release's file.
    _lane_errors: dict[str, LaneErrors] | None = eqx.field(
        default=None, kw_only=True, repr=False, converter=lambda known: known or {}
    )

    @property
    def ok(self) -> Array:
        """Whether each figure and its error bar can be trusted."""
        return self.status == int(Status.OK)

    def check(self) -> Self:
        """Return the result if it is all `ok`; else raise `EstimateError`. Not for use in `jit`."""
        if is_traced(self.status):
            raise TypeError(
                "`check()` needs values, and here they are traced. "
                "Return the result from `jit`, `vmap` or `grad` and check it there, or read `.ok`."
            )
        if faults := self._faults():
            raise EstimateError("\n".join(faults))
        return self

    def _labelled(self, *axes: Index | Labels | None) -> Self:
        """The result with the user's labels on the leading axes of `status`."""

        def along(axis: int, given: Index | Labels) -> Labels:
            if isinstance(given, Index):
                return Labels.of(given, self.status.shape, axis)
            positions = Labels.of(Index(range(len(given.places))), self.status.shape, axis)
            return Labels(positions.places, given.levels)

        labels = tuple(
            along(axis, given)
            for axis, given in enumerate(axes)
            if isinstance(given, Labels) or (given is not None and not given.is_default)
        )
        return dataclasses.replace(self, _labels=labels) if labels else self

    def _stderrs(self) -> dict[str, PyTree]:
        """By the name of each field that has an error bar, its standard error."""
        fields = vars(self)
        names = {name: f"{name}_stderr" for name in fields}
        names |= dict.fromkeys(("value", "mean", "_mean"), "stderr")
        return {
            name: fields[error]
            for name, error in names.items()
            if fields.get(name) is not None and fields.get(error) is not None
        }

    def _columns(self) -> Columns:
        """The table, with a row for each entry of `_row_status`."""
        raise NotImplementedError

    def _row_status(self) -> Array:
        return self.status

    def _faults(self) -> list[str]:
        status = np.asarray(self.status)
        lines = []
        for code in np.unique(status[status != Status.OK]):
            places = np.argwhere(status == code)
            where = f" ({len(places)} of {status.size}, first at {places[0].tolist()})"
            advice = self._advice(Status(code))
            lines.append(f"{Status(code).name}{where * (status.size > 1)}: {advice}")
        return lines

    def _advice(self, code: Status) -> str:
        """The text for a fault. A subclass overrides it where its call has other remedies."""
        return code.message

    def _table(self) -> Table:
        status = np.asarray(self._row_status())
        names = np.array([code.name.lower() for code in Status], object)[status]
        columns = self._columns() | column("status", names)
        keys = [x for part in columns.values() if part.is_key for x in part.values.values()]
        labels: Columns = {}
        for axis in self._labels:
            repeats = status.size // axis.places.size
            keys.append(np.repeat(np.asarray(axis.places), repeats))
            for heading, part in axis.columns(repeats):
                while heading in columns | labels:
                    heading += " label"
                labels[heading] = part.named(heading)
        # Where the keys do not tell the rows apart, as in a batch, their positions do.
        if max(len(set(zip(*(x.tolist() for x in keys), strict=True))), 1) < status.size:
            labels = position_column(np.argwhere(np.ones(status.shape))) | labels
        return Table(labels | columns, self._faults())


def critical_value(confidence: float, degrees_of_freedom: float = math.inf) -> float:
    """How many standard errors a two-sided interval reaches to each side."""
    if is_traced(confidence) or np.ndim(confidence) != 0 or not 0 < confidence < 1:
        raise ValueError(
            f"`confidence` must be a fixed number between 0 and 1, such as 0.95, got {confidence}."
        )
    return float(special.stdtrit(degrees_of_freedom, (1 + float(confidence)) / 2))
