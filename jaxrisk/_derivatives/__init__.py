"""The rules that give VaR and ES their first and second derivatives.

Start with `_window.py`, which has the formula. `_replay.py` sums its terms over a run's draws,
`_rule.py` hands the result to JAX, and `_stored.py` does both for a stored sample. `_hessian.py`
has second derivatives. For `sensitivities`, `_jackknife.py` gives error bars, and
`_window_check.py`, `_misranking.py` and `_jumps.py` check what the formula assumes.
"""

from jaxrisk._derivatives._jackknife import (
    above_rounding,
    all_then_all_but_one,
    jackknife_stderr,
    lane_errors,
)
from jaxrisk._derivatives._jumps import Excess, jumps
from jaxrisk._derivatives._misranking import fit_errors, noise_errors
from jaxrisk._derivatives._replay import Replay
from jaxrisk._derivatives._rule import Run
from jaxrisk._derivatives._stored import sample_figures
from jaxrisk._derivatives._window import (
    BODY_TAIL,
    HIGHEST,
    Moments,
    Window,
    edge_tails,
    half_width,
    is_on_atom,
    is_tie,
    near_share,
)
from jaxrisk._derivatives._window_check import (
    CheckedMoments,
    CheckedWindow,
    Jackknifed,
    row_count,
)
