"""`initial_margin`: one fit for each date, learnt backward in time."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk import learn
from jaxrisk._checks import as_key, is_traced
from jaxrisk._result import Status
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.capital._margin_paths import as_paths
from jaxrisk.capital._margin_process import InitialMargin
from jaxrisk.learn._data import as_level
from jaxrisk.learn._devices import Devices
from jaxrisk.learn._ensemble import Ensemble, Options
from jaxrisk.learn._journal import Journal
from jaxrisk.learn._sharded import no_mesh, off_mesh


def initial_margin(
    states: Any,
    losses: Any = None,
    alpha: Any = None,
    *,
    key: PRNGKeyArray,
    times: Any = None,
    start: learn.Fit | None = None,
    network: Any = None,
    optimizer: Any = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int = 1,
    mesh: Any = None,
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
        start: A fit for the last date to go on from, such as the first of a later stretch of dates.
        progress: Show one bar for all the dates.
        checkpoint: A path or a `jaxrisk.Checkpoint`: one file for all the dates. The same call goes
            on from there, and does not ask again for the dates that are done.
    """
    key, levels = off_mesh(as_key(key)), _level_range(alpha)
    options = Options(None, start, network, optimizer, epochs, batch_size, ensemble)
    options.check()
    devices = Devices.of(mesh, states, losses)
    journal = Journal("initial_margin", progress, checkpoint)
    rows_at, times, paths_identity = as_paths(states, losses, times)

    def learn_date(date: int, later: learn.Fit | None) -> learn.Fit:
        x, y = rows_at(date)

        def attempt(options: Options) -> learn.Fit:
            return Ensemble(x, y, levels, jax.random.fold_in(key, date), options, mesh).fit(journal)

        with no_mesh():
            if later is not None:
                fit = journal.stage(lambda: attempt(options._replace(start=later, network=None)))
                # The law may change so much from one date to the next that a short training fails.
                if not _failed(fit):
                    return fit
            return journal.stage(lambda: attempt(options), share=float(later is None))

    def learn_dates() -> InitialMargin:
        fits, later = [], None
        for date in reversed(range(len(times))):
            try:
                fit = journal.stage(functools.partial(learn_date, date, later), 1 / len(times))
            except (TypeError, ValueError) as error:
                error.add_note(f"This was at date {date}, whose states are `x` and losses `y`.")
                raise
            # A sure loss, as after maturity, leaves a network with no spread to learn from.
            if not _failed(fit) and float(fit._output.spread) > 0:
                later = fit
            fits.insert(0, fit)
        with no_mesh():
            status = jax.device_put(np.array([fit.status for fit in fits]))
        return InitialMargin(status, tuple(times.tolist()), tuple(fits))

    identity = paths_identity() if checkpoint is not None else None, times, levels, key, options
    return journal.run(learn_dates, lambda: identity, options.given_network, devices)


def _level_range(alpha: Any) -> tuple[float, float]:
    if is_traced(alpha) or np.ndim(alpha) == 0:
        level = as_level(alpha)
        return level, level
    levels = [as_level(level) for level in np.asarray(alpha)]
    if not levels:
        raise ValueError("`alpha` is empty. Give a level, such as 0.99.")
    return min(levels), max(levels)


def _failed(fit: learn.Fit) -> bool:
    return int(fit.status) in (Status.DIVERGED, Status.MISCALIBRATED)
