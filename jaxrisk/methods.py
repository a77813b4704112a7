"""How losses are drawn. Every question takes one of these as `method=`."""

from jaxrisk.nested import Multilevel, Nested, Regression
from jaxrisk.tail import Importance, Plain

__all__ = ["Importance", "Multilevel", "Nested", "Plain", "Regression"]


def __dir__() -> list[str]:
    return __all__
