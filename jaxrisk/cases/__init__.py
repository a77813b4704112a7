"""The papers' models, with their exact figures where those are known."""

from jaxrisk.cases._clearing_house import ClearingHouse
from jaxrisk.cases._conditional import GaussianToy, InsuranceClaims, OperationalLosses, TradingDesk
from jaxrisk.cases._nested import NestedOption, NestedSwap
from jaxrisk.cases._portfolios import NigCall, OptionBook, SparkSpread
from jaxrisk.cases._put import ShortPut
from jaxrisk.cases._swap_book import SwapBook
from jaxrisk.cases._systems import CompoundPoissonSystem, GaussianPair

__all__ = [
    "ClearingHouse",
    "CompoundPoissonSystem",
    "GaussianPair",
    "GaussianToy",
    "InsuranceClaims",
    "NestedOption",
    "NestedSwap",
    "NigCall",
    "OperationalLosses",
    "OptionBook",
    "ShortPut",
    "SparkSpread",
    "SwapBook",
    "TradingDesk",
]
