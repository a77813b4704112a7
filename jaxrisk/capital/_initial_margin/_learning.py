"""`initial_margin`: one fit for each date, learnt backward in time."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk import learn
from jaxrisk._core import CheckpointLike, as_key, is_traced
from jaxrisk._engine import Launch, no_mesh
from jaxrisk.capital._initial_margin._paths import as_paths
from jaxrisk.capital._initial_margin._process import InitialMargin
from jaxrisk.learn import FitSequence, Options, as_level


def initial_margin(
    states: Any,
    losses: Any = None,
    alpha: Any = None,
    *,
    key: PRNGKeyArray,
    times: Any = None,
    learner: str = "default",
    start: learn.Fit | None = None,
    network: PyTree = None,
    optimizer: Any = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int = 1,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> InitialMargin:
    """Learn the margin at every date: the VaR, given the state, of the loss over the margin period.

    The last date is learnt first, and each date starts from the next one's network (Barrera et al.,
    2022, section 7). All dates share their compiled programs. Call it outside `jit`, and read the
    result's `ok`. Arguments that are not listed are those of `learn.fit_var_es`, for each date.

    Args:
        states: An array of shape (paths, dates, columns) or (paths, dates). Or, to hold one date
            at a time, a function from a date's index to its pair (states, losses). Then leave
            `losses` out, and give `times`.
        losses: Of shape (paths, dates): the loss over the margin period that starts at each date.
        alpha: One level. Or several, to learn the range from the lowest to the highest.
        times: The time of each date, rising. The default is 0, 1, 2 and so on.
        learner: "default", or one of the paper's: "single", which is `learn.two_step_var_es` at one
            level, or a `method` of `learn.multi_alpha_var_es`. Unless told otherwise, these train
            as in its section 7.1, for 16 epochs in batches of 2^17 with Adam at 0.001, which
            suits millions of paths.
        start: A fit for the last date to go on from, such as the first of a later stretch of dates.
        progress: Show one bar for all the dates.
        checkpoint: A path or a `jaxrisk.Checkpoint`: one file for all the dates. The same call goes
            on from there. It reads the rows of the dates that are done, to check them, and trains
            only on the rest.

    >>> prices = jnp.exp(0.2 * jax.random.normal(jax.random.key(1), (2048, 3)).cumsum(1))
    >>> states, losses = prices[:, :-1], jnp.diff(prices)
    >>> margin = capital.initial_margin(states, losses, 0.95, key=jax.random.key(0))
    >>> print(margin.var(states).shape, f"{margin.profile(states).mean[0]:.1f}")
    (2048, 2) 0.4
    """
    key, levels = as_key(key), _level_range(alpha)
    options = Options(None, start, network, optimizer, epochs, batch_size, ensemble)
    launch = Launch("initial_margin", mesh, progress, checkpoint)
    rows_at, times, date_labels = as_paths(states, losses, times)
    fits = []
    with FitSequence(launch, levels, options, len(times), learner) as sequence:
        for date in reversed(range(len(times))):
            try:
                fits.insert(0, sequence.fit(*rows_at(date), jax.random.fold_in(key, date)))
            except (TypeError, ValueError) as error:
                error.add_note(f"This was at date {date}, whose states are `x` and losses `y`.")
                raise
    with no_mesh():
        status = jax.device_put(np.array([fit.status for fit in fits]))
    return InitialMargin(status, tuple(times.tolist()), tuple(fits))._labelled(date_labels)


def _level_range(alpha: Any) -> tuple[float, float]:
    if is_traced(alpha) or np.ndim(alpha) == 0:
        level = as_level(alpha)
        return level, level
    levels = [as_level(level) for level in np.asarray(alpha)]
    if not levels:
        raise ValueError("`alpha` is empty. Give a level, such as 0.99.")
    return min(levels), max(levels)
