"""VaR and ES of a loss that is itself a conditional expectation."""

from jaxrisk.nested._estimate import NestedEstimate
from jaxrisk.nested._figures import MultilevelEstimate
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._multilevel import multilevel_var_es
from jaxrisk.nested._nested import NestedState, nested_var_es
from jaxrisk.nested._plan import Levels, Plan

__all__ = [
    "Levels",
    "MultilevelEstimate",
    "NestedEstimate",
    "NestedModel",
    "NestedState",
    "Plan",
    "multilevel_var_es",
    "nested_var_es",
]
