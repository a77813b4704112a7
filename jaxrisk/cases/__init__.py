"""The papers' models, with their exact figures where those are known."""

from jaxrisk.cases._nested import NestedOption, NestedSwap
from jaxrisk.cases._portfolios import NigCall, OptionBook, SparkSpread
from jaxrisk.cases._put import ShortPut
from jaxrisk.cases._systems import CompoundPoissonSystem, GaussianPair

__all__ = [
    "CompoundPoissonSystem",
    "GaussianPair",
    "NestedOption",
    "NestedSwap",
    "NigCall",
    "OptionBook",
    "ShortPut",
    "SparkSpread",
]
