"""VaR and ES of a loss that is itself a conditional expectation."""

from jaxrisk.nested._estimate import NestedEstimate, less_inner_bias
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._multilevel._estimate import MultilevelEstimate
from jaxrisk.nested._multilevel._method import Multilevel
from jaxrisk.nested._multilevel._plan import Levels, Plan
from jaxrisk.nested._nested_means import Nested
from jaxrisk.nested._published._counts import published_counts
from jaxrisk.nested._published._inner_means import CoupledPair, InnerMeans
from jaxrisk.nested._published._multilevel_recursion import (
    MultilevelRecursion,
    MultilevelRecursionState,
)
from jaxrisk.nested._published._recursion import Recursion, RecursionState
from jaxrisk.nested._published._recursive import (
    recursive_multilevel_var_es,
    recursive_nested_var_es,
)
from jaxrisk.nested._regression._check import RegressionEstimate
from jaxrisk.nested._regression._method import Regression
from jaxrisk.nested._shortcuts import multilevel_var_es, nested_var_es, regress, regression_var_es

__all__ = [
    "CoupledPair",
    "InnerMeans",
    "Levels",
    "MultilevelEstimate",
    "MultilevelRecursion",
    "MultilevelRecursionState",
    "NestedEstimate",
    "NestedModel",
    "Plan",
    "Recursion",
    "RecursionState",
    "RegressionEstimate",
    "multilevel_var_es",
    "nested_var_es",
    "published_counts",
    "recursive_multilevel_var_es",
    "recursive_nested_var_es",
    "regress",
    "regression_var_es",
]


def __dir__() -> list[str]:
    return __all__
