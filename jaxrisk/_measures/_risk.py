"""`risk`: any risk measure of a loss.

A measure is a JAX function of a discrete law, so its gradient by the probabilities is its influence
function, which gives its error bar. The value is read with two atoms in each bin, and its
distance from that with one is counted as an error too. The checks ask whether the influence has a
variance, and whether enough draws carry it.
"""

from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    LaneErrors,
    Result,
    Status,
    Traced,
    critical_value,
    figure_columns,
    first_fault,
    first_order_only,
    stop_gradient,
    trace_afresh,
)
from jaxrisk._measures._asking import Answered, answered
from jaxrisk._measures._law import Aim, Asking, Law, Reading
from jaxrisk._measures._measures import Distortion, Measure
from jaxrisk._methods import Method
from jaxrisk._model import as_scalar
from jaxrisk._summaries import (
    LEAST_TAIL_DRAWS,
    are_few,
    cells_look_heavy,
    is_heavier_than_exponential,
    ratio,
    skewed_interval,
    tail_ranks,
    unit_for,
)

# The mean excess over a far quantile, as a share of that over the upper quartile, below which a
# tail counts as lighter than an exponential. An exponential has 1, and a normal about 0.55.
_THINNING = 0.75
# That far quantile has this many draws beyond it, so its mean excess is known to 6%.
_FAR_DRAWS = 256
# How many effective draws a steep measure, and its variance, must rest on. The entropic measure of
# a normal with 1,200 has intervals that cover 80%, and with 19,000 intervals that cover 95%.
_LEAST_SKEWED_DRAWS, _LEAST_VARIANCE_DRAWS = 5000, 20
# A smooth measure moves about as its derivative says. This factor keeps the worst move, which is
# meant for kinks and jumps, from taking over its error bar.
_SHORT_OF_SMOOTH = 0.9


class Risk(Result):
    """A risk measure. For a table of stored losses, arrays have an entry for each column.

    Attributes:
        value: The measure.
        stderr: Its standard error.
        bias: What a nested method may have left of its bias, and else 0.
        cost: How many losses or cash flows were drawn.

    >>> mean = risk([1.0, 3.0] * 200, measures.Mean(), dependent=False)
    >>> print(f"{mean.value:.1f} +- {mean.stderr:.2f}")
    2.0 +- 0.05
    """

    value: Array
    stderr: Array
    bias: Array
    cost: Array
    _skewness: Array
    _degrees_of_freedom: float = eqx.field(static=True)

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high), which allows for skew (Hall, 1992)."""
        z = critical_value(confidence, self._degrees_of_freedom)
        return skewed_interval(z, self.value, self.stderr, self._skewness)

    def _columns(self) -> Columns:
        return figure_columns("risk", self.value, self.stderr, self.interval())

    def _advice(self, code: Status) -> str:
        return _ADVICE.get(code, code.message)


_ADVICE = {
    Status.NAN_LOSS: "A loss was NaN, or the measure is. Check the loss and the measure.",
    Status.FEW_TAIL_DRAWS: (
        "The measure rests on too few draws for its error bar to hold. Use more draws, "
        "`method=methods.Importance()`, or a milder measure."
    ),
    Status.HEAVY_TAIL: (
        "The measure seems to be infinite, or its estimate to have no variance, so the error "
        "bar is void. Try `method=methods.Importance()`, cap the loss, or take a milder measure."
    ),
    Status.INFINITE_MOMENT: (
        "The tail looks heavier than an exponential, and on such a tail this measure is infinite. "
        "Cap the loss, or take another measure."
    ),
    Status.TOLERANCE_NOT_REACHED: "The error is larger than the method's `rmse`. Raise `n`.",
}


def risk(
    model: Any,
    measure: Measure,
    weights: Any = None,
    *,
    dependent: bool | None = None,
    nan_policy: str = "propagate",
    key: PRNGKeyArray | None = None,
    n: int | float | None = None,
    method: Method | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> Risk:
    """One of `jaxrisk.measures`, with its error bar, in one pass and constant memory.

    The value has derivatives by the parameters of the model and of the measure, and by stored
    losses and weights. Arguments that are not listed are those of `var_es`.

    Args:
        model: A model, which needs a `key`. Or stored losses: a vector, or a table of columns.
            Their measure is exact for the sample.
        weights: For stored losses, as in `empirical_var_es`.
        dependent: Likewise.
        nan_policy: Likewise.

    >>> model = Model(lambda x: x, noise.Normal())
    >>> print(f"{risk(model, measures.Entropic(1.0), key=jax.random.key(0)).value:.2f}")
    0.50
    """
    ask, aim = question_for(measure)
    found = answered(
        "risk", model, ask, aim, ask(jnp.result_type(float), 2), weights, dependent, nan_policy,
        key=key, n=n, method=method, block_size=block_size, mesh=mesh, progress=progress,
        checkpoint=checkpoint, executor=executor,
    )  # fmt: skip
    return found.results(risk_from)


def question_for(measure: Measure) -> tuple[Asking, Aim]:
    """Check a user's `measure`. Returns how to read it from a law, and which tails matter to it."""
    if not isinstance(measure, Measure):
        raise TypeError(
            "`measure` must be one of `jaxrisk.measures`, such as `measures.Expectile(0.99)`, or a "
            f"subclass of `measures.Measure`, got {measure!r}."
        )

    def ask(dtype: DTypeLike, cells: int) -> _Measured:
        def traced(size: int) -> Traced:
            atoms = jax.ShapeDtypeStruct((size,), dtype)
            return trace_afresh(
                "measure", lambda *x: as_scalar("measure", measure.value(*x)), atoms, atoms
            )

        return _Measured(traced(cells), traced(2 * cells), measure.needs_light_tail)

    if isinstance(measure, Distortion):
        # Tracing comes first, since it has the clearer error for a `g` that is not in JAX.
        ask(jnp.result_type(float), 2)
        measure._check()
    return ask, Aim(jnp.stack([jnp.asarray(x, float) for x in measure.tails]), np.zeros(0))


def risk_from(found: Answered) -> Risk:
    """The result, from the answer to `question_for` a measure."""
    answer, lanes = found.answer, found.answer.lane_errors
    stderr, bias = answer.stderr[..., 0], answer.bias[..., 0]
    return Risk(
        status=found.status_with(answer.status[..., 0], stderr),
        value=first_order_only(answer.values[..., 0]),
        stderr=stderr,
        bias=bias,
        cost=answer.cost,
        _skewness=answer.skewness[..., 0],
        _degrees_of_freedom=found.degrees_of_freedom,
        _lane_errors=lanes and {"value": LaneErrors(lanes.terms[..., 0, :], lanes.stderr[..., 0])},
    )._labelled(*found.columns)


class _Measured(eqx.Module):
    """The `Question` of `risk`. `value` is traced for an atom in each cell, and `finer` for two."""

    value: Traced
    finer: Traced
    needs_light_tail: bool = eqx.field(static=True)

    @property
    def marks(self) -> Array:
        return jnp.zeros(0)

    def read(self, law: Law) -> Reading:
        means, p, measure = law.cells.mean, law.probabilities, stop_gradient(self.value)
        rough, (by_loss, influence) = jax.value_and_grad(measure, (0, 1))(means, p)
        value, slopes = self.finer(*_two_atoms_a_cell(law)).astype(p.dtype), ratio(by_loss, p)
        influence = jnp.where(p > 0, influence, 0)
        influence -= jnp.sum(p * influence)

        status = self._status(law, influence, by_loss)
        least, blur = _moved_by_noise(measure, law, slopes), jnp.abs(stop_gradient(value) - rough)
        return Reading(*(x[None] for x in (value, influence, slopes, slopes, least, blur, status)))

    def _status(self, law: Law, influence: Array, by_loss: Array) -> Array:
        """From the measure's derivatives by the probability and by the loss of each cell."""
        shares = ratio(jnp.abs(by_loss), jnp.abs(by_loss).sum())
        draws = 1 / jnp.sum(ratio(shares**2, law.counts))
        sizes = law.cells._replace(mean=jnp.abs(influence))
        is_skewed = cells_look_heavy(sizes, law.draws, 0.0, not law.has_ratios)
        # A steep measure gives even a light tail's draws very uneven parts in the error, as the
        # entropic one makes a normal's lognormal. Enough draws mend that, unlike a heavy tail.
        slopes = ratio(jnp.abs(by_loss), law.probabilities)
        variance_draws = _effective_draws(law.cells.weight * slopes, law.counts, 2)
        is_unresolved = (draws < _LEAST_SKEWED_DRAWS) | (variance_draws < _LEAST_VARIANCE_DRAWS)
        is_rare = _rests_on_rare_losses(law.cells.weight * sizes.mean, law)
        return first_fault(
            (are_few(draws), Status.FEW_TAIL_DRAWS),
            (self.needs_light_tail and _is_subexponential(law), Status.INFINITE_MOMENT),
            (is_skewed & ~_is_lighter_than_exponential(law), Status.HEAVY_TAIL),
            ((is_skewed & is_unresolved) | is_rare, Status.FEW_TAIL_DRAWS),
        )


def _effective_draws(heights: Array, counts: Array, power: int) -> Array:
    """Kish's effective size of the sum of `heights ** power`, each taken `counts` times."""
    terms = ratio(heights, heights.max()) ** power
    return ratio(jnp.sum(counts * terms) ** 2, jnp.sum(counts * terms**2))


def _rests_on_rare_losses(heights: Array, law: Law) -> Array:
    """Whether a few draws of many make the error, as in the mean of a loss that is mostly zero.

    The heights are centred, so k such draws give an effective size of 4 k.
    """
    draws = _effective_draws(heights, law.counts, 1)
    return (draws > 0) & (draws < jnp.minimum(4 * LEAST_TAIL_DRAWS, law.counts.sum() / 10))


def _is_lighter_than_exponential(law: Law) -> Array:
    """Whether the mean excess clearly falls along the upper tail, and the lower one is short."""
    means, p = law.cells.mean, law.probabilities
    counts_above, mass_above = (jnp.cumsum(x[::-1])[::-1] for x in (law.counts, p))

    def mean_excess(is_beyond: Array) -> Array:
        threshold = jnp.where(is_beyond, -jnp.inf, means).max()
        masses = jnp.where(is_beyond, p, 0)
        return jnp.sum(masses * (means - threshold)) / masses.sum()

    quartile, far = mean_excess(mass_above <= 0.25), mean_excess(counts_above <= _FAR_DRAWS)
    # A heavy lower tail would be the cause too, for a measure that weighs it.
    lowest = jnp.where(p > 0, means, jnp.inf).min()
    median = jnp.where(mass_above >= 0.5, means, -jnp.inf).max()
    return (far < _THINNING * quartile) & (median - lowest < 2 * jnp.log(law.draws) * quartile)


def _two_atoms_a_cell(law: Law) -> tuple[Array, Array]:
    """Losses and probabilities that keep each cell's mean, and its spread if its bounds allow."""
    mean, spread = law.cells.mean, law.cells.spread
    low, high = jnp.maximum(mean - spread, law.bounds[0]), jnp.minimum(mean + spread, law.bounds[1])
    low, high = jnp.minimum(low, mean), jnp.maximum(high, mean)
    upper = jnp.where(high > low, ratio(mean - low, high - low), 0.5)
    atoms, shares = jnp.stack([low, high], 1).ravel(), jnp.stack([1 - upper, upper], 1)
    least = jnp.where(law.cells.mass > 0, low, jnp.inf).min()
    return jax.lax.cummax(jnp.maximum(atoms, least)), (shares * law.probabilities[:, None]).ravel()


def _moved_by_noise(measure: Traced, law: Law, slopes: Array) -> Array:
    """How far the measure moves with a standard error of the probabilities, at the worst.

    A derivative misses that where the measure has a kink or a jump, as a VaR does.
    """
    means, p, weight = law.cells.mean, law.probabilities, law.cells.weight
    steps = (slopes[1:] + slopes[:-1]) * jnp.diff(means)
    rise = jnp.concatenate([steps[:1] * 0, jnp.cumsum(steps)])
    rise = (rise - jnp.sum(p * rise)) / unit_for(jnp.max(jnp.abs(rise)))
    # The probabilities move two standard errors each way, in the direction that matters most.
    terms = weight * rise / law.cells.mass.sum()
    tilt = jnp.clip(2 * ratio(terms, jnp.sqrt(jnp.sum(p * terms * rise))), -1, 1)
    up, down = (measure(means, q / q.sum()) for q in (p * (1 + tilt), p * (1 - tilt)))
    return _SHORT_OF_SMOOTH * jnp.abs(up - down).astype(p.dtype) / 4


def _is_subexponential(law: Law) -> Array:
    """Whether the upper tail is clearly heavier than an exponential."""
    means, counts, p = law.cells.mean[::-1], law.counts[::-1], law.probabilities[::-1]
    ranks, survival = tail_ranks(jnp.minimum(law.draws, counts.sum())), jnp.cumsum(p) - p / 2
    # Weighted draws reach further out than as many plain ones, and lie more thickly there.
    outermost = jnp.interp(ranks[-1] + 0.5, jnp.cumsum(counts) - counts / 2, survival)
    quantiles = jnp.interp((ranks + 0.5) / (ranks[-1] + 0.5), survival / outermost, means)
    return is_heavier_than_exponential(quantiles, ranks)
