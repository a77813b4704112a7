"""The exact figures of a stored sample, in NumPy on the host or in JAX on devices."""

from jaxrisk._stored._empirical_var_es import (
    checked_weights,
    empirical_var_es,
    is_on_host,
    omits_nan,
)
