"""Running a notebook's script at its test size."""

import contextlib
import os
import pathlib
import runpy
import types
from unittest import mock

import matplotlib.pyplot as plt

NOTEBOOKS = pathlib.Path(__file__).parent.parent / "examples" / "notebooks"


def run_notebook(name, folder, figures=1):
    """The names that it has defined by its end. It must leave `figures` pictures in `folder`."""
    with contextlib.chdir(folder), mock.patch.dict(os.environ, JAXRISK_SIZE="test"):
        names = runpy.run_path(str(NOTEBOOKS / f"{name}.py"))
    plt.close("all")
    assert [path.read_bytes()[:4] for path in folder.glob("*.png")] == [b"\x89PNG"] * figures
    return types.SimpleNamespace(**names)
