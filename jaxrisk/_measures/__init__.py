"""Questions about the whole law of a loss, which are read from a fine histogram of its draws."""

from jaxrisk._measures._answer import Answer
from jaxrisk._measures._asking import Answered
from jaxrisk._measures._exceedance import Exceedance, exceedance
from jaxrisk._measures._histogram import Grid, Histogram
from jaxrisk._measures._host_histogram import histograms_on_host
from jaxrisk._measures._law import Errors, Law, Question
from jaxrisk._measures._measures import Distortion, Entropic, Expectile, Mean, Measure, RangeVaR
from jaxrisk._measures._risk import Risk, question_for, risk, risk_from
from jaxrisk._measures._simulated import (
    Aim,
    Asking,
    Planned,
    after_pilot,
    asked_of,
    piloted,
    weighted_block,
)
