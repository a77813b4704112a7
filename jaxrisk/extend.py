"""What it takes to add a method, a measure or a noise. The manual's guide shows each."""

from jaxrisk._engine import Source
from jaxrisk._measures import Measure
from jaxrisk._methods import Extrapolation, Method, Pilot, Sampling
from jaxrisk.noise import Noise, draw_lane

__all__ = [
    "Extrapolation",
    "Measure",
    "Method",
    "Noise",
    "Pilot",
    "Sampling",
    "Source",
    "draw_lane",
]


def __dir__() -> list[str]:
    return __all__
