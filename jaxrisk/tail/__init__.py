"""VaR and ES of a loss that can be drawn."""

from jaxrisk._measures import Exceedance, Risk, exceedance, risk
from jaxrisk._methods import ImportanceEstimate
from jaxrisk._optimisers import (
    ConstrainedMinimum,
    Constraints,
    Minimum,
    RiskBudget,
    es_objective,
    minimize_es,
    minimize_under_es,
    risk_budget,
)
from jaxrisk._sensitivities import RiskSensitivities, Sensitivities, contributions, sensitivities
from jaxrisk._stored import Summary, empirical_var_es
from jaxrisk._summaries import TailEstimate
from jaxrisk.tail._conditional_var_es import conditional_var_es
from jaxrisk.tail._importance_var_es import importance_var_es
from jaxrisk.tail._published._families import Esscher
from jaxrisk.tail._published._importance_recursion import (
    ImportanceRecursion,
    ImportanceRecursionState,
)
from jaxrisk.tail._published._recursion import Recursion, RecursionState, VarEs, of_var_and_es
from jaxrisk.tail._published._recursive import check_burn_in, recursive_var_es
from jaxrisk.tail._published._recursive_importance import recursive_importance_var_es
from jaxrisk.tail._published._stretches import Stretches
from jaxrisk.tail._scenarios._tail_scenarios import TailScenarios, tail_scenarios
from jaxrisk.tail._var_es import var_es

__all__ = [
    "ConstrainedMinimum",
    "Constraints",
    "Exceedance",
    "ImportanceEstimate",
    "ImportanceRecursion",
    "ImportanceRecursionState",
    "Minimum",
    "Recursion",
    "RecursionState",
    "Risk",
    "RiskBudget",
    "RiskSensitivities",
    "Sensitivities",
    "Summary",
    "TailEstimate",
    "TailScenarios",
    "conditional_var_es",
    "contributions",
    "empirical_var_es",
    "es_objective",
    "exceedance",
    "importance_var_es",
    "minimize_es",
    "minimize_under_es",
    "recursive_importance_var_es",
    "recursive_var_es",
    "risk",
    "risk_budget",
    "sensitivities",
    "tail_scenarios",
    "var_es",
]


def __dir__() -> list[str]:
    return __all__
