"""Value-at-risk and expected shortfall of any simulator, with error bars, in JAX."""

from jaxrisk import capital, learn, nested, noise, sa, systemic, tail
from jaxrisk._model import Model
from jaxrisk._result import EstimateError, Status
from jaxrisk._storage import Checkpoint, StorageError, load, save
from jaxrisk.nested import NestedModel, multilevel_var_es, nested_var_es, regression_var_es
from jaxrisk.sa import History
from jaxrisk.sa._devices import all_devices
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
    "Checkpoint",
    "EstimateError",
    "History",
    "Model",
    "NestedModel",
    "Status",
    "StorageError",
    "TailEstimate",
    "all_devices",
    "capital",
    "conditional_var_es",
    "contributions",
    "empirical_var_es",
    "es_objective",
    "importance_var_es",
    "learn",
    "load",
    "minimize_es",
    "multilevel_var_es",
    "nested",
    "nested_var_es",
    "noise",
    "regression_var_es",
    "sa",
    "save",
    "sensitivities",
    "systemic",
    "tail",
    "var_es",
]
