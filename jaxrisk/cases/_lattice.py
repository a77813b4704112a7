"""Exact figures of a law on evenly spaced losses, in NumPy."""

from typing import Any

import numpy as np
import numpy.typing as npt


def var_es_on(
    losses: np.ndarray, probabilities: np.ndarray, alpha: npt.ArrayLike
) -> tuple[Any, Any]:
    """VaR and ES, read from the top, so that the probabilities need be right only in the tail."""
    survival = np.append(np.cumsum(probabilities[:0:-1])[::-1], 0)
    stop_loss = np.cumsum(survival[::-1])[::-1] * (losses[1] - losses[0])
    tail = 1 - np.asarray(alpha, float)
    places = len(losses) - np.searchsorted(np.maximum.accumulate(survival[::-1]), tail, "right")
    return losses[places], losses[places] + stop_loss[places] / tail
