"""Two faults of a model in NumPy that would give wrong figures, and that no single block shows."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxrisk._engine import Farm
from jaxrisk._model import HostBatch

# Of each block, the first losses that are compared with those of the next.
COMPARED_LOSSES = 1024
# The blocks in a row that must agree. Two scrambles of the same Sobol points do so half the time.
_BLOCKS_IN_A_ROW = 16
# Two blocks are alike if their correlation is this many standard errors above zero.
_STDERRS = 3.0
# Neighbouring signs of differences have a correlation of -1/3, which adds 2/9 to the variance.
_VARIANCE_OF_SIGNS = 1 + 2 / 9
# Another machine may round otherwise, and a simulator may work in float32.
_ROUNDING = 1e-3
# Draws that are shared correlate this many times more at once than at any lag. It is a judgement.
_OVER_ANY_LAG = 1.5


class SeedCheck:
    """Refuses the simulator `name` if all its first blocks are alike, as if it kept a seed."""

    def __init__(self, name: str) -> None:
        self.name, self.seen, self.has_passed = name, [], False

    def see(self, first_losses: np.ndarray) -> None:
        """Take the first losses of the next block."""
        if self.seen and not self.has_passed:
            self.has_passed = not _are_alike(self.seen[-1], first_losses)
        if self.has_passed:
            return
        self.seen.append(first_losses)
        if len(self.seen) == _BLOCKS_IN_A_ROW:
            raise ValueError(
                f"`{self.name}` gives much the same losses in every block, so more draws add "
                "little. It seems to hold a fixed seed, such as `random_state=42`. Draw everything "
                "from `rng`: pass `random_state=rng` to SciPy, and seed anything else with "
                "`rng.integers(2**32)`."
            )


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two blocks rise and fall together.

    The signs of successive differences are compared, since they ignore the scale of the losses and
    any smooth trend along a block, such as that of strata. A pattern that is meant, such as
    scenarios that take turns, correlates at other lags as well, and so does not count.
    """
    size = min(len(first), len(second))
    with np.errstate(all="ignore"):
        signs = np.nan_to_num(np.sign(np.diff([first[:size], second[:size]])))
    # Ties, or a block that only rises, leave few signs that tell anything.
    count = min(2 * min(np.sum(row > 0), np.sum(row < 0)) for row in signs)
    if count == 0:
        return False
    signs -= signs.mean(1, keepdims=True)
    spectra = np.fft.rfft(signs / np.linalg.norm(signs, axis=1, keepdims=True))
    at_once, *at_lags = np.fft.irfft(spectra[0] * spectra[1].conj(), size - 1)
    noise = _STDERRS * math.sqrt(_VARIANCE_OF_SIGNS / count)
    return at_once > max(noise, _OVER_ANY_LAG * max(at_lags))


def check_workers_agree(farm: Farm, few_draws: Callable[[], HostBatch]) -> None:
    """Refuse workers that price a few draws otherwise than this process does.

    A function in a module is sent by its name, so workers do not see what was changed in that
    module after they imported it.
    """
    if farm.executor is None or isinstance(farm.executor, ThreadPoolExecutor):
        return
    theirs = farm.call(functools.partial(_losses_of, few_draws()))
    try:
        ours, again = (_losses_of(few_draws()) for _ in range(2))
    except Exception:
        # Only the workers can run it, as when their initialiser loads the market.
        return
    scale = _ROUNDING * np.ptp(np.nan_to_num(ours, posinf=0, neginf=0))
    is_same = ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, scale, equal_nan=True)
    if np.array_equal(ours, again, equal_nan=True) and not is_same:
        raise ValueError(
            "The model gives other losses in the workers of `executor` than here, on "
            "the same draws. It reads something that they do not have, such as a module's variable "
            "that was set after import. Pass that in, with `functools.partial` or a closure."
        )


def _losses_of(batch: HostBatch) -> np.ndarray:
    return batch.losses() if batch.by_position else batch.entries()[1]
