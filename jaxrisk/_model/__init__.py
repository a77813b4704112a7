"""What is estimated: a loss as a function of noise, in JAX or in NumPy.

A question first asks its model for a *traced* copy, in which the user's code has become programs
and arrays. Methods whose docstrings begin "Of a traced model" serve only such a copy.
"""

from jaxrisk._model._base import Form, LossModel, as_positions, as_scalar, check_any_model
from jaxrisk._model._entries import ONE_LOSS, Entries
from jaxrisk._model._entry_labels import matched_to_positions, noise_labels
from jaxrisk._model._family import (
    Family,
    family_of_parameters,
    in_float64,
    traced_family,
    with_floats,
)
from jaxrisk._model._hidden_nan import with_nan_shown
from jaxrisk._model._host import CANNOT_TRACE, HostBatch, HostFunction, HostModel
from jaxrisk._model._model import (
    Model,
    check_model,
    check_model_at,
    check_traceable_model,
    traced_as,
    traced_model,
    traced_scalar,
)
