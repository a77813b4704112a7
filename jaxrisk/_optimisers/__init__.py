"""Parameters that are chosen by their ES.

`minimize_es`, `minimize_under_es` and `risk_budget` all call `solve` in `_problem.py`. The search
explains itself at the head of `_search.py`, which is the place to start reading.
"""

from jaxrisk._optimisers._constraints import Constraints
from jaxrisk._optimisers._minimize_es import Minimum, es_objective, minimize_es
from jaxrisk._optimisers._minimize_under_es import ConstrainedMinimum, minimize_under_es
from jaxrisk._optimisers._risk_budget import RiskBudget, risk_budget
