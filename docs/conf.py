"""Sphinx settings. The build uses no network."""

import dataclasses
import importlib.metadata
import inspect
import pydoc
import re

import jaxrisk
from jaxrisk._core._result import Result

project = "jaxrisk"
release = importlib.metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"

html_theme = "sphinx_book_theme"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme_options = {
    "footer_content_items": [],
    "navbar_persistent": [],
    "use_download_button": False,
}

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
# Git hosts show this fence as a formula too.
myst_fence_as_directive = ["math"]

autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseException, int, tuple, Enum, Module",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

FIELDS = re.compile(r"^Attributes:\n((?:    .*\n?)+)", re.MULTILINE)
# The arguments of a model, a method or a noise are its fields too.
DESCRIPTIONS = re.compile(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", re.MULTILINE)


def field_descriptions(owner):
    """What the docstrings of a class and of its bases say of each field."""
    described = {"status": "A `Status` code for each figure.", "alpha": "The level, or levels."}
    described["stderr"] = "The standard error."
    for name in public_fields(owner):
        if name.endswith("_stderr"):
            described[name] = f"The standard error of `{name.removesuffix('_stderr')}`."
    for base in reversed(owner.__mro__):
        for section in DESCRIPTIONS.findall(inspect.cleandoc(base.__doc__ or "")):
            for names, text in re.findall(r"(?m)^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", section):
                described |= dict.fromkeys(names.split(", "), " ".join(text.split()))
    return described


def public_fields(owner):
    if not dataclasses.is_dataclass(owner):
        return getattr(owner, "_fields", ())
    return [field.name for field in dataclasses.fields(owner) if not field.name.startswith("_")]


def list_fields(app, kind, name, value, options, lines):
    """Give each field of a class one entry, inherited ones included, with its description."""
    if kind == "class":
        described = field_descriptions(value)
        lines[:] = FIELDS.sub("", "\n".join(lines)).split("\n")
        for field in public_fields(value):
            lines += ["", f".. attribute:: {field}", "", f"   {described.get(field, '')}", ""]
    elif kind == "property":
        owner, _, field = name.rpartition(".")
        if text := field_descriptions(pydoc.locate(owner)).get(field):
            lines[:] = [text, ""]


def as_rst(app, kind, name, value, options, lines):
    """Docstrings are plain text: an indented paragraph is a formula, and | and * mean no markup."""
    text = "\n".join(lines)
    text = re.sub(r"(?m)^(\S.*\n\n)(?=    \S)", r"\1.. code-block:: text\n\n", text)
    text = re.sub(r"\|`(\w+)`\|", r"|\1|", text)
    lines[:] = re.sub(r"(?<=\s)\|(?=\S)", r"\\|", text).split("\n")


def described_elsewhere(app, kind, name, value, skip, options):
    package = app.env.current_document.autodoc_module
    if kind != "module":
        owner = pydoc.locate(f"{package}.{app.env.current_document.autodoc_class}")
        return True if name in public_fields(owner) else None
    is_at_top = name in jaxrisk.__all__ and value is getattr(jaxrisk, name)
    return True if inspect.ismodule(value) or (is_at_top and package != "jaxrisk") else None


def hide_constructors_of_results(app, kind, name, value, options, signature, returns):
    return ("", None) if kind == "class" and issubclass(value, Result) else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructors_of_results)
    # Napoleon, at 500, must come after these two.
    app.connect("autodoc-process-docstring", list_fields, priority=300)
    app.connect("autodoc-process-docstring", as_rst, priority=400)
    app.connect("autodoc-skip-member", described_elsewhere)
