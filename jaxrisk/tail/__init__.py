"""VaR and ES of a loss that can be drawn."""

from jaxrisk.tail._conditional import conditional_var_es
from jaxrisk.tail._contributions import contributions
from jaxrisk.tail._empirical import empirical_var_es
from jaxrisk.tail._estimate import TailEstimate
from jaxrisk.tail._importance import ImportanceEstimate, importance_var_es
from jaxrisk.tail._minimize import Minimum, es_objective, minimize_es
from jaxrisk.tail._recursion import Recursion, RecursionState
from jaxrisk.tail._recursive import recursive_var_es
from jaxrisk.tail._recursive_importance import recursive_importance_var_es
from jaxrisk.tail._sensitivities import Sensitivities, sensitivities
from jaxrisk.tail._streaming import var_es

__all__ = [
    "ImportanceEstimate",
    "Minimum",
    "Recursion",
    "RecursionState",
    "Sensitivities",
    "TailEstimate",
    "conditional_var_es",
    "contributions",
    "empirical_var_es",
    "es_objective",
    "importance_var_es",
    "minimize_es",
    "recursive_importance_var_es",
    "recursive_var_es",
    "sensitivities",
    "var_es",
]
