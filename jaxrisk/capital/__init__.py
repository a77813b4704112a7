"""Capital through time, and what it costs to hold."""

from jaxrisk.capital._profile import CapitalProfile, economic_capital
from jaxrisk.capital._risk_margin import RiskMargin, risk_margin

__all__ = ["CapitalProfile", "RiskMargin", "economic_capital", "risk_margin"]
