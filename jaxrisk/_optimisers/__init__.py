"""Parameters that are chosen by their ES."""

from jaxrisk._optimisers._constraints import Constraints
from jaxrisk._optimisers._minimize_es import Minimum, es_objective, minimize_es
from jaxrisk._optimisers._minimize_under_es import ConstrainedMinimum, minimize_under_es
from jaxrisk._optimisers._risk_budget import RiskBudget, risk_budget
