"""The names that jaxrisk's classes have in files.

A name is the public package and the class, such as `tail.TailEstimate`, so private modules may move
freely. Old files must stay readable: a class that is renamed needs a row in `_RENAMED`, and a field
that is added needs a default.
"""

import enum
import functools
import importlib
import pkgutil
from collections.abc import Iterator

import equinox as eqx

from jaxrisk._core._storage._errors import StorageError

_ROOT = "jaxrisk"
# The packages whose public face is `jaxrisk.tail`.
_PARTS_OF_TAIL = {
    "_derivatives",
    "_measures",
    "_methods",
    "_optimisers",
    "_sensitivities",
    "_stored",
    "_summaries",
}
_RENAMED = {f"sa.{name}": name for name in ("Batch", "History", "RunningSum", "Trace")} | {
    "tail.ImportanceState": "tail.PlannedState",
    "tail.Plan": "tail.ImportancePlan",
    "tail.Source": "Source",
    "learn.Marks": "learn.HeldOutScores",
    "learn.Record": "learn.TrainingRecord",
    "learn.Watch": "learn.EarlyStopping",
}


def is_ours(cls: type) -> bool:
    is_record = issubclass(cls, eqx.Module | enum.IntEnum) or (
        issubclass(cls, tuple) and hasattr(cls, "_fields")
    )
    return is_record and str(cls.__module__).startswith(f"{_ROOT}.")


def name_of(cls: type) -> str:
    package = cls.__module__.split(".")[1]
    if package in _PARTS_OF_TAIL:
        package = "tail"
    return cls.__name__ if package.startswith("_") else f"{package}.{cls.__name__}"


@functools.cache
def class_named(name: str) -> type:
    name = _RENAMED.get(name, name)
    package = name.rpartition(".")[0]
    ours = pkgutil.iter_modules(importlib.import_module(_ROOT).__path__)
    if package in {module.name for module in ours}:
        importlib.import_module(f"{_ROOT}.{package}")
    for cls in our_classes():
        if name_of(cls) == name:
            return cls
    raise StorageError(
        f"it holds a `{name}`, which this release does not know. Upgrade jaxrisk to open it."
    )


def our_classes() -> Iterator[type]:
    """Those that are imported by now, and that their modules still hold."""
    waiting: list[type] = [eqx.Module, enum.IntEnum, tuple]
    while waiting:
        cls = waiting.pop()
        waiting += type.__subclasses__(cls)
        if is_ours(cls) and vars(importlib.import_module(cls.__module__)).get(cls.__name__) is cls:
            yield cls
