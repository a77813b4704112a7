"""Value-at-risk and expected shortfall of any simulator, with error bars, in JAX."""

from jaxrisk import noise, sa, tail
from jaxrisk._model import Model
from jaxrisk._result import EstimateError, Status
from jaxrisk.sa import History
from jaxrisk.tail import (
    TailEstimate,
    conditional_var_es,
    contributions,
    empirical_var_es,
    es_objective,
    importance_var_es,
    minimize_es,
    sensitivities,
    var_es,
)

__all__ = [
    "EstimateError",
    "History",
    "Model",
    "Status",
    "TailEstimate",
    "conditional_var_es",
    "contributions",
    "empirical_var_es",
    "es_objective",
    "importance_var_es",
    "minimize_es",
    "noise",
    "sa",
    "sensitivities",
    "tail",
    "var_es",
]
