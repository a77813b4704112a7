"""The questions that ask for derivatives with error bars."""

from jaxrisk._sensitivities._contributions import contributions
from jaxrisk._sensitivities._results import RiskSensitivities, Sensitivities
from jaxrisk._sensitivities._sensitivities import sensitivities
