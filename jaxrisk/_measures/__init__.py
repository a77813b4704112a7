"""Questions about the whole law of a loss: `exceedance` and `risk`.

Start with `_law.py`, which says how any smooth function of a law gets an error bar. `_asking.py`
sends a question to the losses of a model in JAX (`_simulated.py`), of one in NumPy (`_host.py`), or
of a stored sample (`_stored.py`). Each gives an `Answer`, from the fine bins of `_histogram.py`.
"""

from jaxrisk._measures._answer import Answer
from jaxrisk._measures._asking import Answered
from jaxrisk._measures._exceedance import Exceedance, exceedance
from jaxrisk._measures._histogram import Grid, Histogram
from jaxrisk._measures._host import HostPass
from jaxrisk._measures._law import Aim, Asking, Errors, Law, Question
from jaxrisk._measures._measures import Distortion, Entropic, Expectile, Mean, Measure, RangeVaR
from jaxrisk._measures._risk import Risk, question_for, risk, risk_from
from jaxrisk._measures._simulated import Planned, asked_of, summed_jacobian
