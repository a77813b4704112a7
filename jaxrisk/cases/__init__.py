"""The papers' models, with their exact figures where those are known."""

from jaxrisk.cases._put import ShortPut

__all__ = ["ShortPut"]
