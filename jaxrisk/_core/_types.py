"""The shapes of arguments that many public functions take."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

LevelsLike = float | Sequence[float] | Float[Array | np.ndarray, "*levels"]
ScalarLike = float | Float[Array | np.ndarray, ""]
