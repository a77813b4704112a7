"""What it takes to add a method, a measure or a noise. The manual's guide shows each."""

from jaxrisk.noise import Noise, draw_lane
from jaxrisk.tail import Measure, Method, Pilot, Sampling, Source

__all__ = ["Measure", "Method", "Noise", "Pilot", "Sampling", "Source", "draw_lane"]


def __dir__() -> list[str]:
    return __all__
