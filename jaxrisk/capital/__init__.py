"""Capital through time, and what it costs to hold."""

from jaxrisk.capital._margin import RiskMargin, risk_margin
from jaxrisk.capital._profile import CapitalProfile, economic_capital

__all__ = ["CapitalProfile", "RiskMargin", "economic_capital", "risk_margin"]
