"""A package reaches another through its `__init__` alone, and imports form no circle.

`lint-imports` checks the direction of the imports between packages.
"""

import ast
import pathlib

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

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
    assert not private_imports("nested", "from jaxrisk._core import stop_gradient")


def module_name(file):
    parts = file.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def import_graph(sources):
    """For each module, the modules of `sources` that it imports, wherever the import stands."""

    def module_of(name):
        while name and name not in sources:
            name = name.rpartition(".")[0]
        return name

    return {
        module: {module_of(name) for name in imported_names(source)} - {"", module}
        for module, source in sources.items()
    }


def circles(sources):
    """The groups of modules in which each imports every other, directly or not."""
    graph = import_graph(sources)
    names = sorted(graph)
    edges = np.array([[other in graph[name] for other in names] for name in names])
    count, labels = connected_components(edges, connection="strong")
    groups = ([names[i] for i in np.flatnonzero(labels == label)] for label in range(count))
    return [group for group in groups if len(group) > 1]


def test_no_files_import_each_other_in_a_circle():
    assert circles({module_name(file): file.read_text() for file in ROOT.rglob("*.py")}) == []


@pytest.mark.parametrize(
    "way_back",
    [
        "import p.a",
        "from p import a",
        "from p.a import A",
        "if TYPE_CHECKING:\n    from p.a import A",
        "def later():\n    from p.a import A",
    ],
)
def test_the_check_sees_each_way_round(way_back):
    line = {"p": "", "p.a": "from p.b import B", "p.b": "import numpy, p.c", "p.c": ""}
    assert circles(line) == []
    assert circles(line | {"p.c": way_back}) == [["p.a", "p.b", "p.c"]]


def test_the_check_sees_a_circle_through_a_package():
    assert circles({"p": "from p.a import A", "p.a": "from p import A"}) == [["p", "p.a"]]
