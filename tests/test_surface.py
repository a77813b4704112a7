"""The public names and signatures are a promise. `files/surface.txt` pins them.

A line there may be added, and a signature may gain keywords with defaults. Nothing else may change.
To write the file anew: `python -m tests.test_surface`.
"""

import dataclasses
import enum
import importlib
import inspect
import pathlib
import pkgutil
import re

import jaxrisk

PINNED = pathlib.Path(__file__).parent / "files" / "surface.txt"
PACKAGES = [m.name for m in pkgutil.iter_modules(jaxrisk.__path__) if not m.name.startswith("_")]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def is_made_by_users(cls):
    return not issubclass(cls, jaxrisk.Result | Exception | enum.Enum) and not (
        getattr(cls, "_is_protocol", False) or cls.__name__.endswith("State")
    )


def members(cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{member.name} = {member.value}" for member in cls)
    names = (
        {field.name for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else set()
    )
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxrisk")]
    for name in sorted(names.union(*map(vars, ours)) - set(getattr(cls, "__members__", ()))):
        if not name.startswith("_"):
            is_method = name not in names and callable(getattr(cls, name))
            yield name + (signature(getattr(cls, name)) if is_method else "")


def surface():
    for package in ["jaxrisk", *(f"jaxrisk.{name}" for name in PACKAGES)]:
        module = importlib.import_module(package)
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            is_at_top = module is not jaxrisk and value is getattr(jaxrisk, name, None)
            if is_at_top or inspect.ismodule(value):
                yield path
            elif inspect.isclass(value):
                yield path + (signature(value) if is_made_by_users(value) else "")
                yield from (f"{path}.{member}" for member in members(value))
            else:
                yield path + signature(value)


def test_the_surface_is_the_pinned_one():
    assert list(surface()) == PINNED.read_text().splitlines()


def test_a_package_shows_no_name_that_it_does_not_list():
    for module in (importlib.import_module(f"jaxrisk.{name}") for name in PACKAGES):
        assert dir(module) == sorted(module.__all__)


def test_every_function_that_draws_shares_out_and_reports_alike():
    lines = [line for line in surface() if "mesh=" in line and "empirical" not in line]
    assert len(lines) > 20
    for line in lines:
        assert "mesh=None, progress=False, checkpoint=None" in line and ", *, " in line
    drawing = [line for line in surface() if ", *, " in line and " key" in line]
    assert [
        line for line in drawing if line not in lines and not re.search(r"\.(plot|extend)\.", line)
    ] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
