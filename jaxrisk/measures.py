"""Risk measures, for `jaxrisk.risk`."""

from jaxrisk._measures import Distortion, Entropic, Expectile, Mean, Measure, RangeVaR

__all__ = ["Distortion", "Entropic", "Expectile", "Mean", "Measure", "RangeVaR"]


def __dir__() -> list[str]:
    return __all__
