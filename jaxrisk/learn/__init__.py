"""VaR and ES as functions of a state, learnt by neural networks.

`fit_var_es` and `fit_var_es_curve` tune themselves. `two_step_var_es`, `joint_var_es` and
`multi_alpha_var_es` are the methods of Barrera et al. (2022) as published. `backtest` and
`twin_validate` test any forecasts on losses that they have not seen.
"""

from jaxrisk.learn._data._checks import as_level, as_losses, as_rows, as_table
from jaxrisk.learn._default import FitSequence, fit_var_es, fit_var_es_curve
from jaxrisk.learn._fit import Fit, TrainingHistory
from jaxrisk.learn._networks import host_generator
from jaxrisk.learn._published._joint import joint_var_es
from jaxrisk.learn._published._multi_alpha import multi_alpha_var_es
from jaxrisk.learn._published._two_step import two_step_var_es
from jaxrisk.learn._scores import es_score, joint_score, var_score
from jaxrisk.learn._training._ensemble import Options
from jaxrisk.learn._validation._backtest import Backtest, backtest
from jaxrisk.learn._validation._forecasts import ForecastLike, breaches, forecasts
from jaxrisk.learn._validation._statistics import rate_interval
from jaxrisk.learn._validation._twin import TwinValidation, twin_validate

__all__ = [
    "Backtest",
    "Fit",
    "TrainingHistory",
    "TwinValidation",
    "backtest",
    "es_score",
    "fit_var_es",
    "fit_var_es_curve",
    "joint_score",
    "joint_var_es",
    "multi_alpha_var_es",
    "twin_validate",
    "two_step_var_es",
    "var_score",
]


def __dir__() -> list[str]:
    return __all__
