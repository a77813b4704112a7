"""Economic capital, the risk margin and dynamic initial margin."""

from jaxrisk.capital._initial_margin._learning import initial_margin
from jaxrisk.capital._initial_margin._process import InitialMargin, MarginProfile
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


def __dir__() -> list[str]:
    return __all__
