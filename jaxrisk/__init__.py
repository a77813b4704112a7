"""Value-at-risk and expected shortfall of any simulator, with error bars, in JAX."""

from jaxrisk import capital, extend, learn, measures, methods, nested, noise, sa, systemic, tail
from jaxrisk._core import Checkpoint, EstimateError, Result, Status, StorageError, load, save
from jaxrisk._engine import History, all_devices
from jaxrisk._model import Model
from jaxrisk.nested import NestedModel, multilevel_var_es, nested_var_es, regression_var_es
from jaxrisk.tail import (
    Summary,
    TailEstimate,
    conditional_var_es,
    contributions,
    empirical_var_es,
    es_objective,
    exceedance,
    importance_var_es,
    minimize_es,
    minimize_under_es,
    risk,
    risk_budget,
    sensitivities,
    var_es,
)

__all__ = [
    "Checkpoint",
    "EstimateError",
    "History",
    "Model",
    "NestedModel",
    "Result",
    "Status",
    "StorageError",
    "Summary",
    "TailEstimate",
    "all_devices",
    "capital",
    "conditional_var_es",
    "contributions",
    "empirical_var_es",
    "es_objective",
    "exceedance",
    "extend",
    "importance_var_es",
    "learn",
    "load",
    "measures",
    "methods",
    "minimize_es",
    "minimize_under_es",
    "multilevel_var_es",
    "nested",
    "nested_var_es",
    "noise",
    "regression_var_es",
    "risk",
    "risk_budget",
    "sa",
    "save",
    "sensitivities",
    "systemic",
    "tail",
    "var_es",
]
