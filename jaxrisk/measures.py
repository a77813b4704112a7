"""Risk measures, for `jaxrisk.risk`."""

from jaxrisk.tail import Distortion, Entropic, Expectile, Measure, RangeVaR

__all__ = ["Distortion", "Entropic", "Expectile", "Measure", "RangeVaR"]


def __dir__() -> list[str]:
    return __all__
