"""The errors that derivatives get when the draws are ranked by a loss that is not exact.

Each draw's derivative dL is that of the true loss. But an inner mean or a fit decides which draws
lie in the tail, and which on the VaR. Let e be the true loss less that one, and f the density.

**Noise**, an e that is independent of dL, mixes draws whose true losses differ. Where E[dL | L] is
smooth, the bias is of second order in e. Where it changes abruptly, as on an atom, noise leaves a
shallow dent that a quadratic may pass over. So lines in the narrow windows of `CheckedWindow` are
compared with that quadratic, and what they show beyond their own noise enters the error bar. Where
they are too noisy to show anything, a bend across the window or a step at the VaR stands for them.

**A fit's error** may vary with dL. If the fit omits a factor, the tail seems not to depend on it,
and the derivative by its loading is 0, though the figures are off only by e^2. With C(x) the
covariance of e and dL where the fitted loss is x, the true derivatives exceed the run's by

    dES:  f C / (1 - alpha),        dVaR:  -(f C)' / f,        at x = VaR and to first order.

f C is taken to be linear across the window. Its sums come from one more pass over the draws, in
which each weight is multiplied by an unbiased estimate of e. Where e is not small beside the
window, or falls across it, the derivatives are doubted.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._derivatives._jackknife import all_then_all_but_one, jackknife_stderr
from jaxrisk._derivatives._window import Moments, Window
from jaxrisk._derivatives._window_check import (
    ABOVE,
    BELOW,
    NOISE_STDERRS,
    ROWS_OF_FITS,
    CheckedMoments,
    CheckedWindow,
    beyond,
    lines_of,
    means_and_spreads,
)
from jaxrisk._summaries import ratio

Sums = Float[Array, "lanes rows params"]
Errors = tuple[Float[Array, " params"], Float[Array, " params"]]

# A dent or a first-order bias counts this many times. On the calibration benchmark, the true bias
# was 2 to 6 times the dent that noise had left, and up to 3 times the first order.
_UNDERSTATED = 2.0
# The first order holds while the mean of e near the VaR is under this share of the window's half
# width. On that benchmark, sound fits had up to 0.05, and those that misled had 0.3 and more.
_MOST_ERROR = 0.2
# Nor may e fall faster than this across the window. There, sound fits had up to 0.01 beyond the
# noise, and most of those that had spread an atom 0.04 and more.
_MOST_FALL = 0.03


def noise_errors(
    window: CheckedWindow, moments: CheckedMoments, sums: Sums, figure: Array, es_bias: Array
) -> Errors:
    """Those of dVaR and dES at one level, from each lane's moments and sums of `window.rows`.

    `figure` is the dVaR that was read from them, and `es_bias` the bias of the ES itself.
    """
    moments, sums = jax.tree.map(all_then_all_but_one, (moments, sums))
    lines, (means, spreads) = lines_of(moments, sums), means_and_spreads(moments, sums)
    # A noise of deviation s biases the ES by about s^2 / 2h, for the window's half width h.
    blur = jnp.minimum(jnp.sqrt(ratio(2 * jnp.abs(es_bias), window.widest.shorter_side)), 1)
    # The last sum is that of dw, which a line leaves out too.
    weights = jax.vmap(window.widest.rule)(moments.of_fits[0]).var[:, :-1]
    quadratic = jnp.sum(weights[..., None] * sums[:, ROWS_OF_FITS[0, :-1]], axis=1)

    def bias_from(difference: Array) -> Array:
        """The bias that a jackknife of a `difference` implies, once its noise is taken out."""
        return _UNDERSTATED * beyond(difference[0], NOISE_STDERRS * jackknife_stderr(difference))

    def dent(narrow: int) -> Array:
        """The bias that the line in this narrow window shows."""
        # The true derivative is that of some draws in the window.
        farthest = jnp.hypot(spreads[narrow], figure - lines[narrow][0])
        return jnp.minimum(bias_from(quadratic - lines[narrow]), farthest)

    widest, middle, narrowest = lines
    # The figure lies between the two sides of the VaR, and so is off by half the step.
    bend, step = bias_from(widest - middle), bias_from((means[:, BELOW] - means[:, ABOVE]) / 2)
    # A smooth law bends and slopes too, so they count only as far as the narrowest line allows.
    not_ruled_out = jnp.hypot((quadratic - narrowest)[0], jackknife_stderr(quadratic - narrowest))
    of_blurred_atom = jnp.minimum(jnp.maximum(bend, step), not_ruled_out)
    abrupt, smooth = jnp.stack([dent(1), dent(2), of_blurred_atom]).max(0), spreads[1] * blur**2
    # The noise carries a share `blur` of the tail across the VaR.
    return jnp.hypot(abrupt, smooth), jnp.hypot(abrupt * blur, smooth)


def fit_errors(
    window: CheckedWindow,
    plain: tuple[CheckedMoments, Sums],
    times_error: tuple[CheckedMoments, Sums],
) -> tuple[Errors, Array]:
    """The errors from the two biases at one level, and whether e is too large for a first order.

    `plain` holds each lane's moments and sums of `window.rows`, and `times_error` the same with
    the weights times e.
    """
    widest = window.widest
    ends = widest.position(jnp.stack([widest.low, widest.high]))
    width, span = widest.high - widest.low, ends[1] - ends[0]
    (moments, sums), (of_error, products) = jax.tree.map(all_then_all_but_one, (plain, times_error))

    def biases(moments: Moments, sums: Array, of_error: Moments, products: Array) -> Array:
        intercept, slope = moments.line(sums)
        # The sums of e times what that line leaves of dL, and of the same times the position u.
        level, tilt = (
            products[1 + k] - intercept * of_error.powers[k] - slope * of_error.powers[1 + k]
            for k in (0, 1)
        )
        # A uniform u has the variance span^2 / 12.
        of_var = -12 * ratio(tilt - ends.mean() * level, span * width * moments.powers[0])
        return jnp.stack([of_var, ratio(level, width * moments.draws * widest.tail)])

    rows = jax.vmap(biases)(moments.of_fits[0], sums, of_error.of_fits[0], products)
    var, es = jnp.hypot(_UNDERSTATED * rows[0], jackknife_stderr(rows))
    near_var = ratio(of_error.masses[0, 1], moments.masses[0, 1])
    is_large = jnp.abs(near_var) > _MOST_ERROR * widest.shorter_side
    is_flatter = _is_flatter(widest, moments.of_fits[0], of_error.of_fits[0])
    return (var, es), (is_large | is_flatter) & ~widest.on_atom


def _is_flatter(window: Window, moments: Moments, of_error: Moments) -> Array:
    """Whether e clearly falls as the fitted loss rises, as where the fit has spread an atom."""
    # `line` reads the sums of w e and of w e u from the second and third rows.
    by_position = moments.line(jnp.roll(of_error.powers, 1, axis=-1)[..., None])[1][:, 0]
    slopes = ratio(by_position, jnp.maximum(window.high - window.var, window.var - window.low))
    return slopes[0] + NOISE_STDERRS * jackknife_stderr(slopes) < -_MOST_FALL
