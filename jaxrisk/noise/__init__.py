"""The random inputs of a model.

A noise is anything with `sample(key, sample_shape)`, so NumPyro's distributions work as they are.
A tuple or dict of noises is a noise.
"""

from jaxrisk.noise._adapters._traced import draw_as_written, traced_noise
from jaxrisk.noise._generators._threefry import fold_in, sibling
from jaxrisk.noise._generators._variates import random_uniform
from jaxrisk.noise._lanes import LANES, MAX_BLOCKS, draw_block, draw_lane, lane_key, over_lanes
from jaxrisk.noise._laws._compound_poisson import CompoundPoisson
from jaxrisk.noise._laws._continuous import Exponential, Gamma, Normal, StudentT, Uniform
from jaxrisk.noise._laws._copula import Copula
from jaxrisk.noise._laws._discrete import Bernoulli, Poisson
from jaxrisk.noise._laws._labels import labels_of
from jaxrisk.noise._laws._multivariate import MultivariateNormal
from jaxrisk.noise._laws._nig import NormalInverseGaussian
from jaxrisk.noise._laws._resample import Resample, resampled_rows
from jaxrisk.noise._protocol import (
    Keys,
    Noise,
    check_noise,
    from_normals,
    keys_for,
    name_of,
    normals_shape,
    one_draw,
    over_parts,
    parts_of,
    sample,
    without_sobol,
)
from jaxrisk.noise._score import LikelihoodRatio, refusing_scores, unwrapped, with_scores
from jaxrisk.noise._shifts import ShiftSpace, can_tilt, can_translate, draw_tilted
from jaxrisk.noise._sobol import Sobol, uses_sobol

__all__ = [
    "Bernoulli",
    "CompoundPoisson",
    "Copula",
    "Exponential",
    "Gamma",
    "Keys",
    "LikelihoodRatio",
    "MultivariateNormal",
    "Noise",
    "Normal",
    "NormalInverseGaussian",
    "Poisson",
    "Resample",
    "Sobol",
    "StudentT",
    "Uniform",
    "sample",
]


def __dir__() -> list[str]:
    return __all__
