"""Fits, states and results as single files."""

from jaxrisk._core._storage._checkpoint import Checkpoint
from jaxrisk._core._storage._errors import StorageError
from jaxrisk._core._storage._file import load, save

__all__ = ["Checkpoint", "StorageError", "load", "save"]
