"""The papers' models and other standard ones, with their exact figures where those are known."""

from jaxrisk.cases._clearing_house import ClearingHouse
from jaxrisk.cases._conditional import GaussianToy, InsuranceClaims, OperationalLosses, TradingDesk
from jaxrisk.cases._credit import CreditPortfolio
from jaxrisk.cases._insurance import InsuranceBook
from jaxrisk.cases._nested import NestedOption, NestedSwap
from jaxrisk.cases._portfolios import NigCall, OptionBook, ShortPut, SparkSpread
from jaxrisk.cases._swap_book import SwapBook
from jaxrisk.cases._systems import CompoundPoissonSystem, GaussianPair

__all__ = [
    "ClearingHouse",
    "CompoundPoissonSystem",
    "CreditPortfolio",
    "GaussianPair",
    "GaussianToy",
    "InsuranceBook",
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


def __dir__() -> list[str]:
    return __all__
