"""VaR and ES of a loss that is itself a conditional expectation."""

from jaxrisk.nested._estimate import NestedEstimate
from jaxrisk.nested._figures import MultilevelEstimate
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._multilevel import multilevel_var_es
from jaxrisk.nested._nested import nested_var_es
from jaxrisk.nested._plan import Levels, Plan
from jaxrisk.nested._published_plan import published_counts
from jaxrisk.nested._recursive import recursive_nested_var_es
from jaxrisk.nested._recursive_multilevel import recursive_multilevel_var_es
from jaxrisk.nested._regression import RegressionEstimate, regress, regression_var_es

__all__ = [
    "Levels",
    "MultilevelEstimate",
    "NestedEstimate",
    "NestedModel",
    "Plan",
    "RegressionEstimate",
    "multilevel_var_es",
    "nested_var_es",
    "published_counts",
    "recursive_multilevel_var_es",
    "recursive_nested_var_es",
    "regress",
    "regression_var_es",
]
