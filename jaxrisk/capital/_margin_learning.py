"""`initial_margin`: one fit for each date, learnt backward in time."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk import learn
from jaxrisk._checks import as_key, is_traced
from jaxrisk._result import Status
from jaxrisk.capital._margin_paths import as_paths
from jaxrisk.capital._margin_process import InitialMargin
from jaxrisk.learn._data import as_level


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
        progress: Show a bar of the dates.
    """
    key, (low, high) = as_key(key), _level_range(alpha)
    rows_at, times = as_paths(states, losses, times)
    learner: Any = learn.fit_var_es_curve if low < high else learn.fit_var_es
    levels = (low, high) if low < high else low
    options: dict[str, Any] = {
        "optimizer": optimizer,
        "epochs": epochs,
        "batch_size": batch_size,
        "ensemble": ensemble,
        "mesh": mesh,
    }
    fits, later = [], None
    for date in _backward(len(times), progress):
        try:
            x, y = rows_at(date)
            options["key"] = jax.random.fold_in(key, date)
            fit = None if later is None else learner(x, y, levels, start=later, **options)
            # The law may change so much from one date to the next that a short training fails.
            if fit is None or _failed(fit):
                fit = learner(x, y, levels, start=start, network=network, **options)
        except (TypeError, ValueError) as error:
            error.add_note(f"This was at date {date}, whose states are `x` and losses `y`.")
            raise
        # A sure loss, as after maturity, leaves a network with no spread to learn from.
        if not _failed(fit) and np.ptp(np.asarray(y, float)) > 0:
            later = fit
        fits.append(fit)
    fits.reverse()
    status = jax.device_put(np.array([fit.status for fit in fits]))
    return InitialMargin(status, tuple(times.tolist()), tuple(fits))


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


def _backward(count: int, progress: bool) -> Iterable[int]:
    dates = range(count - 1, -1, -1)
    if not progress:
        return dates
    # Imported late, since in a notebook without widgets the import itself warns.
    from tqdm.auto import tqdm

    return tqdm(dates, desc="margin", unit="date")
