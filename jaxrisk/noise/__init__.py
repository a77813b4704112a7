"""The random inputs of a model.

A noise is anything with `sample(key, sample_shape)`, so NumPyro's distributions work as they are.
A tuple or dict of noises is a noise.
"""

from jaxrisk.noise._compound_poisson import CompoundPoisson
from jaxrisk.noise._continuous import Exponential, Gamma, Normal, StudentT, Uniform
from jaxrisk.noise._discrete import Bernoulli, Poisson, Resample
from jaxrisk.noise._nig import NormalInverseGaussian
from jaxrisk.noise._protocol import Keys, Noise, sample
from jaxrisk.noise._score import LikelihoodRatio
from jaxrisk.noise._sobol import Sobol

__all__ = [
    "Bernoulli",
    "CompoundPoisson",
    "Exponential",
    "Gamma",
    "Keys",
    "LikelihoodRatio",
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
