"""A package reaches another through its `__init__` alone. `lint-imports` checks the direction."""

import ast
import pathlib

import jaxrisk

ROOT = pathlib.Path(jaxrisk.__file__).parent


def imported_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def private_imports(package, source):
    def is_private(name):
        top, *path = name.split(".")
        is_other = top == "jaxrisk" and path[:1] != [package]
        return top == "" or (is_other and any(part.startswith("_") for part in path[1:]))

    return list(filter(is_private, imported_names(source)))


def test_no_package_imports_what_is_private_to_another():
    found = {
        str(file.relative_to(ROOT)): names
        for file in ROOT.rglob("*.py")
        if (names := private_imports(file.relative_to(ROOT).parts[0], file.read_text()))
    }
    assert found == {}


def test_the_check_sees_each_way_in():
    ways = [
        "from jaxrisk.tail._source import Source",
        "from jaxrisk.tail import _source",
        "import jaxrisk.tail._source",
        "from ..tail._source import Source",
    ]
    assert all(private_imports("nested", way) for way in ways)
    assert not private_imports("tail", ways[0])
    assert not private_imports("nested", "from jaxrisk._core import held")
