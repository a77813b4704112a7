"""How losses are drawn: the protocol of methods, plain draws, importance sampling and the host."""

from jaxrisk._methods._corrections import moved, with_cost, with_fault
from jaxrisk._methods._extrapolation import BIAS_STDERRS, Extrapolation
from jaxrisk._methods._given_states import as_state
from jaxrisk._methods._host._source import (
    HostSource,
    by_lane,
    reduced,
    total_over,
)
from jaxrisk._methods._host._stream import HostRun, stream_on_host
from jaxrisk._methods._importance._method import Importance, ImportanceEstimate
from jaxrisk._methods._in_threads import estimate_in_threads, suits_threads
from jaxrisk._methods._mean import SourceMean
from jaxrisk._methods._method import (
    Method,
    Plain,
    Sampling,
    is_replicated,
    prepared,
    scored_sampler,
    with_fields,
)
from jaxrisk._methods._pilot import Pilot, PlannedState, after_pilot, pilot_key, pilot_or_resumed
from jaxrisk._methods._request import Call, Request, Tolerance
from jaxrisk._methods._resampled import few_rows_doubt, rows_behind
from jaxrisk._methods._stream import (
    at_level_of,
    check_fits,
    check_state,
    stream,
    wrong_state,
)
from jaxrisk._methods._task import (
    Task,
    check_method,
    judged,
    method_for,
    over_entries,
    spelt_out,
    task_for,
)
