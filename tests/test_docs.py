"""Every code block in the docs and every docstring example runs."""

import doctest
import importlib
import pathlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxrisk
from jaxrisk import cases

ROOT = pathlib.Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]
EXAMPLES = [
    test
    for module in pkgutil.walk_packages(jaxrisk.__path__, "jaxrisk.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if test.examples
]
pytestmark = pytest.mark.usefixtures("standard_promotion")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page):
    namespace = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name.split(".")[-1])
def test_docstring_examples_print_what_they_show(example):
    example.globs = vars(jaxrisk) | {"jax": jax, "jnp": jnp, "optax": optax, "cases": cases}
    assert doctest.DocTestRunner().run(example).failed == 0


def test_links_lead_to_files():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
