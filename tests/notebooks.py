"""Running a notebook's script at its test size."""

import contextlib
import os
import pathlib
import runpy
import types
from unittest import mock

import matplotlib.pyplot as plt

NOTEBOOKS = pathlib.Path(__file__).parent.parent / "examples" / "notebooks"


@contextlib.contextmanager
def small_in(folder, figures):
    """Whatever runs inside must leave `figures` pictures in `folder`."""
    with contextlib.chdir(folder), mock.patch.dict(os.environ, JAXRISK_SIZE="test"):
        yield
    plt.close("all")
    assert [path.read_bytes()[:4] for path in folder.glob("*.png")] == [b"\x89PNG"] * figures


def run_notebook(name, folder, figures=1):
    """The names that the notebook has defined by its end."""
    with small_in(folder, figures):
        return types.SimpleNamespace(**runpy.run_path(str(NOTEBOOKS / f"{name}.py")))
