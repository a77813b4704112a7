"""Economic capital, the risk margin and dynamic initial margin."""

from jaxrisk.capital._margin_learning import initial_margin
from jaxrisk.capital._margin_process import InitialMargin, MarginProfile
from jaxrisk.capital._profile import CapitalProfile, economic_capital
from jaxrisk.capital._risk_margin import RiskMargin, risk_margin

__all__ = [
    "CapitalProfile",
    "InitialMargin",
    "MarginProfile",
    "RiskMargin",
    "economic_capital",
    "initial_margin",
    "risk_margin",
]
