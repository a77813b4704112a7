"""What the default model is trained on, and by."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxrisk.learn._curve import Curve, Knots
from jaxrisk.learn._networks import GatedNetwork

# The penalties are priors on standardised data, so one set of strengths serves any model. All are
# heuristics. These three act on the bends of the log slopes, on the later layers and on the first.
_SMOOTHNESS, _RIDGE, _ENTRY_RIDGE = 200.0, 10.0, 3.0
# With fewer rows than this, a tail's shape may vary with the state only on strong evidence.
_ROWS_TO_SEE_A_SHAPE = 20_000
# The group lassos on a column's weights and on its bends, and the norm beyond which they level off.
_COLUMN_LASSO, _BEND_LASSO, _LASSO_KNEE = 3.0, 0.5, 0.3
# A knot above the median is weighted by its tail probability to minus this power.
_TAIL_EMPHASIS = 0.1
# The share of the steps over which Adam's step size rises from zero is one over this.
_WARM_UP = 50


def pinball_losses(knots: Knots, gaps: Array, slopes: Array) -> Array:
    """By knot and row, for losses that lie these `gaps` above their medians."""
    logits = jnp.asarray(knots.logits)
    misses = gaps[None] - knots.rises(logits, slopes)
    above, below = (knots.spacing * jax.nn.sigmoid(x)[:, None] for x in (logits, -logits))
    return jnp.where(misses > 0, above, -below) * misses


class CurveObjective(eqx.Module):
    """The pinball loss, summed over the knots, with penalties that fade as the `rows` grow."""

    rows: float

    def mean_score(self, model: Curve, rows: tuple, usual: Array | None) -> tuple[Array, Array]:
        (z, y), knots = rows, model.knots
        medians, slopes = model.laws(z.T)
        sizes = jax.lax.stop_gradient(slopes)
        spread = knots.spread(sizes)
        usual = spread.mean() if usual is None else usual
        # Weights that do not depend on the loss leave the best quantiles where they are. These keep
        # wild states, and the far knots of heavy tails, from drowning the rest in noise.
        at_knots = jnp.concatenate([sizes[:1], sizes])
        weights = jax.lax.rsqrt(floored(spread, usual)[None] * floored(at_knots, usual))
        emphasis = jnp.minimum(2 * jax.nn.sigmoid(-knots.logits), 1) ** -_TAIL_EMPHASIS
        scores = weights * emphasis[:, None] * pinball_losses(knots, y - medians, slopes)
        return scores.sum() / len(y), spread.mean()

    def penalty(self, model: Curve) -> Array:
        # A log slope with no bend is a Pareto tail, so that is what sparse rows are filled in with.
        roughness = _squares(jnp.diff(model.profile, 2), jnp.diff(model.shapes, 2))
        total = _SMOOTHNESS * roughness / model.knots.spacing**3
        total += _RIDGE * _squares(model.head.weight[:, :2])
        shaping = _squares(model.head.weight[:, 2:]) + _squares(model.shapes) / len(model.profile)
        total += _RIDGE * (1 + _ROWS_TO_SEE_A_SHAPE / self.rows) * shaping
        if isinstance(network := model.network, GatedNetwork):
            entry = jnp.sum(network.gate.weight**2 + network.value.weight**2, axis=1)
            bends = jnp.sum(network.bends**2, axis=0)
            total += _RIDGE * _squares(network.inner.weight, network.outer.weight)
            total += _ENTRY_RIDGE * jnp.sum(entry)
            # The noise that an idle column has to be held against grows like the root of the rows.
            selection = _COLUMN_LASSO * _selection(entry) + _BEND_LASSO * _selection(bends)
            total += self.rows**0.5 * selection
        return total / self.rows


def floored(size: Any, usual: Any) -> Any:
    """`size`, kept from zero by a share of the `usual` spread, so that it can be divided by."""
    return size + 0.5 * usual + 1e-3


class CosineAdam(eqx.Module):
    """Adam with a short warm-up and a cosine decay. As a module, a new length compiles nothing."""

    learning_rate: float
    steps: float

    def init(self, weights: PyTree) -> optax.OptState:
        return self._adam(weights).init(weights)

    def update(self, gradient: PyTree, state: optax.OptState, weights: PyTree, value: Any) -> tuple:
        return self._adam(weights).update(gradient, state, weights)

    def _adam(self, weights: PyTree) -> optax.GradientTransformation:
        dtype = jax.tree.leaves(weights)[0].dtype

        def rate(count: Any) -> Array:
            done = jnp.minimum((count + 1).astype(dtype) / self.steps, 1)
            warm_up = jnp.minimum(_WARM_UP * done, 1)
            return self.learning_rate * warm_up * jnp.cos(jnp.pi / 2 * done) ** 2

        # On one flat vector it is a few kernels, and not a few for each array.
        return optax.flatten(optax.adam(rate, b2=0.99))


def _squares(*arrays: Any) -> Array:
    return sum((jnp.sum(x**2) for x in arrays[1:]), jnp.sum(arrays[0] ** 2))


def _selection(squared_norms: Array) -> Array:
    """A group lasso that levels off: it drops weak columns and hardly shrinks strong ones."""
    return _LASSO_KNEE * jnp.sum(jnp.log1p(jnp.sqrt(squared_norms + 1e-6) / _LASSO_KNEE))
