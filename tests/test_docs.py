"""The docs' code runs and prints what they show, and the manual leaves no public name out."""

import doctest
import importlib
import inspect
import pathlib
import pkgutil
import re
import runpy
import subprocess
import sys
import zlib

import jax
import jax.numpy as jnp
import jupytext
import matplotlib.pyplot as plt
import optax
import pytest

import jaxrisk
from jaxrisk import cases, plot
from tests.notebooks import NOTEBOOKS

ROOT = pathlib.Path(__file__).parent.parent
ALL_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block of code, and the block of its output if one follows.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?")
# The gallery's code is that of the notebooks, which their own tests run.
GALLERY = ROOT / "docs/gallery"
PAGES = [page for page in ALL_PAGES if page.parent != GALLERY and BLOCK.search(page.read_text())]
SPHINX = runpy.run_path(str(ROOT / "docs/conf.py"))
MODULES = ["jaxrisk", *(m.name for m in pkgutil.walk_packages(jaxrisk.__path__, "jaxrisk."))]
EXAMPLES = [
    test
    for module in MODULES[1:]
    for test in doctest.DocTestFinder().find(importlib.import_module(module))
    if test.examples
]
# Equal functions share a compiled program only if they have the same globals.
NAMESPACE = {}
pytestmark = pytest.mark.usefixtures("standard_promotion")


def assert_same_but_for_rounding(printed, shown):
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** -len(theirs.partition(".")[2])
        # Rounding can move a quantile to the next draw, and tip the last digit.
        close = pytest.approx(float(theirs.replace(",", "")), rel=2e-4, abs=1.5 * last_digit)
        assert float(ours.replace(",", "")) == close, printed


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_print_what_they_show(page, capsys):
    NAMESPACE.clear()
    for code, shown in BLOCK.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), NAMESPACE)
        printed = capsys.readouterr().out
        plt.close("all")
        if shown:
            assert_same_but_for_rounding(printed, shown)


def test_each_example_in_the_readme_has_ten_lines_of_code_and_their_output():
    for code, shown in BLOCK.findall((ROOT / "README.md").read_text()):
        assert shown and len([line for line in code.splitlines() if line]) <= 10


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name.split(".")[-1])
def test_docstring_examples_print_what_they_show(example):
    imports = {"jax": jax, "jnp": jnp, "optax": optax, "cases": cases, "plot": plot}
    example.globs = vars(jaxrisk) | imports
    failed = doctest.DocTestRunner().run(example).failed
    plt.close("all")
    assert failed == 0


@pytest.mark.parametrize("script", sorted(NOTEBOOKS.glob("*.py")), ids=lambda path: path.stem)
def test_the_gallery_shows_each_notebook_as_it_is_now(script):
    page = (GALLERY / f"{script.stem}.md").read_text()
    _, _, *cells = jupytext.read(script).cells
    code = [cell.source + "\n" for cell in cells if cell.cell_type == "code"]
    fix = f"Run: python docs/make_gallery.py {script.stem}"
    assert [shown for shown, _ in BLOCK.findall(page)] == code, fix
    assert f"({script.stem}-1.png)" in page
    assert f"(gallery/{script.stem}.md)" in (ROOT / "docs/gallery.md").read_text()


def test_links_lead_to_files():
    for page in ALL_PAGES:
        for target in re.findall(r"\]\(([^)#]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text().partition("## Manual")[2]
    listed = re.findall(r"\]\(docs/(.*?)\)", table)
    assert {*listed, "index.md"} == {page.name for page in ROOT.glob("docs/*.md")}


def test_every_status_is_explained():
    listed = re.findall(r"^\| `([A-Z_]+)` \|", (ROOT / "docs/results.md").read_text(), re.MULTILINE)
    assert listed == [status.name for status in jaxrisk.Status]


def public_objects():
    """Each package, and each of its names. A name that is at the top too counts there."""
    found = {}
    for name in (name for name in MODULES if "._" not in name):
        package = found[name] = importlib.import_module(name)
        for member in package.__all__:
            value = getattr(package, member)
            home = "jaxrisk" if value is getattr(jaxrisk, member, None) else name
            found[f"{home}.{member}"] = value
    return found


def public_fields():
    """The full name of each field of a public class, and the text that the API page gives it."""
    return {
        f"{path}.{field}": SPHINX["field_descriptions"](owner).get(field)
        for path, owner in public_objects().items()
        if inspect.isclass(owner)
        for field in SPHINX["public_fields"](owner)
    }


def test_every_public_field_has_a_line_of_text():
    fields = public_fields()
    assert "jaxrisk.TailEstimate.es" in fields
    assert [name for name, text in fields.items() if not text] == []


def test_every_public_function_has_an_example():
    functions = {
        path: value
        for path, value in public_objects().items()
        if callable(value) and not inspect.isclass(value)
    }
    assert "jaxrisk.var_es" in functions
    assert [path for path, value in functions.items() if ">>>" not in (value.__doc__ or "")] == []


@pytest.mark.slow
def test_the_api_pages_have_every_public_name_and_field(tmp_path):
    # Other pages and the theme take time, and `.ci/run` builds them.
    only_api = [
        "-D",
        "include_patterns=api.md,api/*",
        "-D",
        "root_doc=api",
        "-D",
        "html_theme=basic",
    ]
    command = [sys.executable, "-m", "sphinx", "-q", *only_api, ROOT / "docs", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    inventory = zlib.decompress((tmp_path / "objects.inv").read_bytes().split(b"\n", 4)[4])
    described = {line.split()[0] for line in inventory.decode().splitlines()}
    assert {*public_objects(), *public_fields()} - described == set()
