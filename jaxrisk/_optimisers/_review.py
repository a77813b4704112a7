"""The review that ends each round of a search: are there better parameters than its mean iterate?

Gradient steps come to rest wherever the gradient vanishes: at a minimum, but also on a maximum, on
a plateau, and where the loss jumps. They also crawl along a narrow valley. The review shares none
of these faults, since it compares values of the merit alone, on common draws that no step has used.

1. From the round's mean it searches along a few lines in turn, and moves to the best point of each.
2. That point has been chosen for looking good on those draws. So further draws compare it with the
   mean, and with the best parameters of the earlier rounds. The winner is the round's answer.
3. The gap is what the winner gains over the mean, plus the scatter that noise has left in the mean:
   the merit at the mean of each half of the iterates, less that at the whole mean.

One line is Newton's. The Hessian of ES is f(VaR) Cov(gradient of L | L = VaR) / (1 - alpha),
plus the tail's mean Hessian of L. The covariance of the batches' gradients is about proportional to
the first term, and costs no draws.

A review evaluates the merit at 117 points on each batch of step 1, and at 5 on each of step 2. All
parameters here are flat vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._summaries import ratio

Vector = Float[Array, " params"]
Projection = Callable[[Vector], Vector]

# The sizes and thresholds in this file are heuristics.
# The most batches in either part of a review. Their scores are all held at once.
MOST_BATCHES = 256
# Up to this many parameters, a matrix of their products costs far less than a batch of draws.
MOST_FOR_A_MATRIX = 256
# This many lines move one parameter alone.
_SINGLE_PARAMETERS = 4
# The lengths that are tried on a line. Newton's is about 1 near the optimum, and more far from it.
# Those that are a factor 2 apart find 8/9 of what a parabola has to gain.
_NEWTON_LENGTHS = 2.0 ** np.arange(-3, 9)
# Where no curvature gives a length, trials range widely; and where no sign is known, go both ways.
_ANY_LENGTHS = 4.0 ** np.arange(-8, 4)
_BOTH_WAYS = np.outer([1, -1], 4.0 ** np.arange(-3, 3)).ravel()
# Shares of the way to a target. A negative one leads away from it.
_BACK_OR_ONWARD = np.array([1, 0.995, 0.97, 0.9, 0.75, 0.5, 0.25, -0.25, -1, -4, -16, -128])
# A gain below this share of the allowed gap is not worth a move: the mean rests on more draws.
_WORTH_A_MOVE = 1 / 8
# Gains that differ by less than this share of it are alike.
_AS_GOOD = 1 / 64
# A weighted batch understates an ES whose tail it has all but missed.
_LEAST_TAIL_DRAWS = 16
# A place is flat if a move of a quarter of a parameter changes the merit by less than this share of
# the allowed gap.
_FLAT = 1e-3
# Accelerated projected steps cross a valley whose condition number is about the square of this.
_PROJECTED_STEPS = 256
# Its multiples, less their whole parts, spread evenly between 0 and 1.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Score(NamedTuple):
    """Of one point on one batch. `tail_draws` is their least effective number, over the ES's."""

    merit: Array
    allowed_gap: Array
    tail_draws: Array


class Gradients(NamedTuple):
    """Means over a round's batches, of gradients in units of the tail's depth, ES - VaR.

    `products` holds the mean outer product, or only its diagonal if there are many parameters.
    """

    mean: Vector
    products: Float[Array, "params params"] | Vector

    @classmethod
    def of(cls, gradient: Vector) -> "Gradients":
        is_few = len(gradient) <= MOST_FOR_A_MATRIX
        return cls(gradient, jnp.outer(gradient, gradient) if is_few else gradient**2)

    @property
    def sizes(self) -> Vector:
        """The root mean square of each entry. Its mean stands in where the square underflows."""
        squares = jnp.diag(self.products) if self.products.ndim == 2 else self.products
        return jnp.maximum(jnp.sqrt(squares), jnp.abs(self.mean))


class Round(NamedTuple):
    """What a round's steps leave: the `mean` of the later iterates, and of both `halves` of those.

    `best` is the answer of the round before, or the start. `reach` is how far each parameter can
    move before its gradient changes e-fold, or infinite if the steps met no such limit.
    """

    number: Int[Array, ""]
    mean: Vector
    halves: Float[Array, "2 params"]
    best: Vector
    gradients: Gradients
    tail_draws: Array
    reach: Vector


class Verdict(NamedTuple):
    """`params` is the round's answer.

    Attributes:
        is_mean: It is the round's mean, so the steps may go on from where they are.
        has_gained: It is clearly better than the answer before.
        is_flat: Neither gradients nor values change near it.
    """

    params: Vector
    gap: Array
    allowed_gap: Array
    is_mean: Bool[Array, ""]
    has_gained: Bool[Array, ""]
    is_flat: Bool[Array, ""]


class _Line(NamedTuple):
    """The points x + length * `vector`; or, if it `is_target`, that share of the way to it."""

    vector: Vector
    lengths: Array | np.ndarray
    is_target: Array | bool = False


def review(
    score_on: Callable[[Array], Callable[[Vector], Score]],
    projection: Projection | None,
    ended: Round,
    batches: tuple[Array, Array],
    *,
    may_adopt: bool,
) -> Verdict:
    """The answer of the round that has `ended`, and its gap.

    Args:
        score_on: From the number of a batch, the function that scores a point on that batch.
        batches: How many batches the line searches take, and how many the comparison.
        may_adopt: Whether the best point of the lines may be the answer. If not, it only measures
            the gap.
    """
    project = projection or (lambda x: x)
    is_finite = jnp.isfinite(ended.halves).all()
    own = jnp.where(is_finite, jnp.vstack([ended.mean, ended.halves]), ended.best[None])
    own = jax.lax.map(project, own)
    mean = own[0]

    def search(x: Vector, line: _Line) -> tuple[Vector, Array]:
        lengths = jnp.asarray(line.lengths)[:, None]
        way = jnp.where(line.is_target, line.vector - x, line.vector)
        ahead = x[None] + _bent(lengths * way[None], ended.reach[None])
        between = (1 - lengths) * x[None] + lengths * line.vector[None]
        points = jnp.where(line.is_target & (lengths > 0), between, ahead)
        points = jnp.vstack([x, jax.lax.map(project, points)])
        merits, allowed = _scores(score_on, points, 0, batches[0])
        gains = _mean(merits[:, :1] - merits, batches[0])
        # The shortest move that is as good as any, which stops at the near edge of a plateau.
        most = jnp.max(gains, where=jnp.isfinite(gains), initial=0)
        is_good = jnp.isfinite(gains[1:]) & (gains[1:] >= most - _AS_GOOD * allowed[1:])
        best = 1 + jnp.argmin(jnp.where(is_good, jnp.abs(lengths[:, 0]), jnp.inf))
        is_better = gains[best] > _WORTH_A_MOVE * allowed[best]
        is_level = (jnp.abs(lengths[:, 0]) > 0.25) | (jnp.abs(gains[1:]) <= _FLAT * allowed[0])
        return jnp.where(is_better, points[best], x), is_level.all()

    lines = _lines(ended._replace(mean=mean), projection)
    found, are_level = jax.lax.scan(search, mean, lines)

    points = jnp.vstack([mean, ended.best, found, own[1:]])
    merits, allowed = _scores(score_on, points, batches[0], batches[1])
    at_mean, at_earlier, at_found, *at_halves = range(len(points))

    def gain(old: Array | int, new: Array | int) -> Array:
        return _mean(merits[:, old] - merits[:, new], batches[1])

    def beats(new: Array | int, old: Array | int) -> Array:
        # The mean absolute deviation of a normal is 0.8 of its standard one, and cannot overflow.
        spread = _mean(jnp.abs(merits[:, old] - merits[:, new] - gain(old, new)), batches[1]) / 0.8
        stderr = spread / jnp.sqrt((batches[1] - 1).astype(spread.dtype))
        return gain(old, new) > jnp.maximum(2 * stderr, _WORTH_A_MOVE * allowed[new])

    is_mean_lost = ~jnp.isfinite(_mean(merits[:, at_mean], batches[1]))
    kept = jnp.where(beats(at_earlier, at_mean) | is_mean_lost, at_earlier, at_mean)
    answer = jnp.where(beats(at_found, kept) & may_adopt, at_found, kept)
    scatter = jnp.fmax((gain(at_halves[0], at_mean) + gain(at_halves[1], at_mean)) / 2, 0)
    gap = jnp.maximum(gain(at_mean, kept), 0) + jnp.fmax(gain(kept, at_found), 0) + scatter
    if len(mean) == 1:
        # The lines cover every direction, so the steps need not agree with them.
        gap = jnp.where(kept == at_earlier, jnp.fmax(gain(at_earlier, at_found), 0), gap)
    has_no_slope = jnp.all(ended.gradients.sizes * jnp.maximum(jnp.abs(mean), 1) <= _FLAT)
    is_flat = has_no_slope & are_level[-_SINGLE_PARAMETERS:].all()
    has_gained = beats(answer, at_earlier)
    return Verdict(points[answer], gap, allowed[answer], answer == at_mean, has_gained, is_flat)


def _scores(
    score_on: Callable[[Array], Callable[[Vector], Score]],
    points: Float[Array, "points params"],
    first: Array | int,
    batches: Array,
) -> tuple[Float[Array, "batches points"], Float[Array, " points"]]:
    """Each point's merit on each batch, with zeros past the last; and its mean allowed gap.

    The merit is NaN where the draws, which suit the first point, have missed a point's tail.
    """

    def add(i: Array, scores: Score) -> Score:
        new = jax.lax.map(score_on(first + i), points)
        return jax.tree.map(lambda rows, row: rows.at[i].set(row), scores, new)

    zeros = jnp.zeros((MOST_BATCHES, len(points)))
    scores = jax.lax.fori_loop(jnp.int32(0), batches, add, Score(zeros, zeros, zeros))
    seen = _mean(scores.tail_draws, batches)
    is_missed = seen < jnp.minimum(_LEAST_TAIL_DRAWS, seen[0] / 2)
    return jnp.where(is_missed[None], jnp.nan, scores.merit), _mean(scores.allowed_gap, batches)


def _mean(rows: Array, count: Array) -> Array:
    """Of the first `count` rows."""
    is_in = jnp.expand_dims(jnp.arange(len(rows), dtype=jnp.int32) < count, range(1, rows.ndim))
    return jnp.sum(jnp.where(is_in, rows, 0), axis=0) / count.astype(rows.dtype)


def _lines(ended: Round, projection: Projection | None) -> _Line:
    """All the lines, stacked. Those that move a single parameter come last."""
    slope, sizes, best = ended.gradients.mean, ended.gradients.sizes, ended.best
    tail_draws = ended.tail_draws.astype(slope.dtype)
    at_least_one = jnp.maximum(jnp.abs(best), 1)
    newton = _newton_step(ended.mean, ended.gradients, tail_draws, projection)
    lines = [
        # A softmax or a sigmoid that is saturated comes back to life on the way to zero.
        _Line(jnp.zeros_like(best), _BACK_OR_ONWARD, is_target=True),
        _Line(newton, _NEWTON_LENGTHS),
        _Line(best, _BACK_OR_ONWARD, is_target=True),
        _Line(-ratio(slope, jnp.sum(sizes**2)), _ANY_LENGTHS),
        _Line(-ratio(ratio(slope, sizes), sizes), _ANY_LENGTHS),
    ]

    # Parameters that have no gradient go first, and the others take turns from round to round.
    count, first = len(best), ended.number * _SINGLE_PARAMETERS
    places = jnp.arange(count, dtype=jnp.int32)
    waits = (places - first) % count + jnp.where(sizes > 0, count, 0)
    chosen = jax.lax.top_k(-waits, min(count, _SINGLE_PARAMETERS))[1]
    for i in range(_SINGLE_PARAMETERS):
        # A parameter's unit is not known. It may be 1, or the parameter's own size.
        unit = jnp.where(best == 0, 1, jnp.abs(best)) if i % 2 else at_least_one
        # No two lines have the same lengths, so that they fill each other's spaces.
        stretch = 4 ** ((first + i).astype(best.dtype) * _GOLDEN_RATIO % 1 - 0.5)
        lines.append(_Line(jnp.where(places == chosen[i % count], stretch * unit, 0), _BOTH_WAYS))
    vectors, lengths, are_targets = zip(*lines, strict=True)
    lengths = jnp.asarray(np.stack(lengths), best.dtype)
    return _Line(jnp.stack(vectors), lengths, jnp.array(are_targets))


def _bent(moves: Array, reach: Array) -> Array:
    """The moves that change exp(x / reach) as much as its tangent would over `moves`.

    Newton's step for a tiny weight of a softmax is huge in its logit, but right in the weight.
    """
    bent = jnp.sign(moves) * reach * jnp.log1p(jnp.abs(moves) / reach)
    return jnp.where(reach < jnp.inf, bent, moves)


def _newton_step(
    x: Vector, gradients: Gradients, tail_draws: Array, projection: Projection | None
) -> Vector:
    """The step p, within any limits, of the least  g . p + tail_draws p' products p / 2."""
    slope, sizes = gradients.mean / tail_draws, gradients.sizes
    if gradients.products.ndim == 1:
        return -ratio(ratio(slope, sizes), sizes)
    if projection is None:
        correlation = ratio(ratio(gradients.products, sizes[:, None]), sizes[None])
        # The matrix is singular if some move changes nothing, as a shift does in a softmax.
        ridge = 16 * float(jnp.finfo(x.dtype).eps)
        correlation = jnp.where(np.eye(len(x), dtype=bool), 1 + ridge, correlation)
        return -ratio(jnp.linalg.solve(correlation, ratio(slope, sizes)), sizes)

    # FISTA (Beck and Teboulle, 2009). The trace bounds the largest curvature.
    def accelerated(i: Array, points: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        last, ahead = points
        pull = slope + jnp.matmul(gradients.products, ahead - x, precision="highest")
        new = projection(ahead - ratio(pull, jnp.sum(sizes**2)))
        return new, new + (new - last) * (i.astype(x.dtype) / (i + 3).astype(x.dtype))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(_PROJECTED_STEPS), accelerated, (x, x))[0] - x
