"""How losses are drawn. Every question takes one of these as `method=`."""

from jaxrisk._methods import Importance, Plain
from jaxrisk.nested import Multilevel, Nested, Regression

__all__ = ["Importance", "Multilevel", "Nested", "Plain", "Regression"]


def __dir__() -> list[str]:
    return __all__
