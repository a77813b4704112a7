"""The figures of losses that a user brings: exact for a stored sample, or from a `Summary`."""

from jaxrisk._stored._empirical_var_es import (
    checked_weights,
    empirical_var_es,
    is_on_host,
    omits_nan,
)
from jaxrisk._stored._summary import Summary
