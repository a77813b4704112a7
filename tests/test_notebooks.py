"""The notebooks match their scripts, and set themselves up. Each family's tests run the scripts."""

import importlib.machinery
import importlib.util
import subprocess
from unittest import mock

import jax
import jupytext
import nbformat
import pytest

from tests.notebooks import NOTEBOOKS

NAMES = sorted({path.stem for path in [*NOTEBOOKS.glob("*.py"), *NOTEBOOKS.glob("*.ipynb")]})


def cells(notebook):
    return [(cell.cell_type, cell.source) for cell in notebook.cells]


def setup_cell(name):
    return cells(jupytext.read(NOTEBOOKS / f"{name}.py"))[1][1]


def set_up(source=""):
    namespace = {}
    exec(setup_cell("sensitivities").replace('SOURCE = ""', f"SOURCE = {source!r}"), namespace)
    return namespace


@pytest.fixture
def pip(monkeypatch):
    monkeypatch.delenv("JAXRISK_SIZE", raising=False)
    with mock.patch("subprocess.run", return_value=subprocess.CompletedProcess([], 0)) as run:
        yield run


@pytest.fixture(params=[None, importlib.machinery.ModuleSpec("jaxrisk", None, is_package=True)])
def not_installed(request, monkeypatch):
    """With nothing of that name in sight, or with only a folder."""
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: request.param if name == "jaxrisk" else find(name)
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_is_its_script(name):
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    fix = "Run: jupytext --to ipynb --update examples/notebooks/*.py"
    assert cells(notebook) == cells(jupytext.read(NOTEBOOKS / f"{name}.py")), fix
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert setup_cell(name) == setup_cell("sensitivities")
    assert 'SOURCE = ""' in setup_cell(name)


@pytest.mark.parametrize(("backend", "size"), [("cpu", "cpu"), ("gpu", "large"), ("tpu", "large")])
def test_the_size_follows_the_backend(pip, monkeypatch, backend, size):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert set_up("a.whl")["SIZE"] == size
    pip.assert_not_called()
    monkeypatch.setenv("JAXRISK_SIZE", "tiny")
    with pytest.raises(ValueError, match="JAXRISK_SIZE"):
        set_up()


@pytest.mark.usefixtures("not_installed")
def test_a_missing_project_is_installed_beside_the_jax_that_is_there(pip):
    with pytest.raises(RuntimeError, match="Fill in SOURCE"):
        set_up()
    pip.assert_not_called()
    set_up("a.whl")
    assert {"a.whl", f"jax=={jax.__version__}"} <= set(pip.call_args.args[0])
    pip.return_value = subprocess.CompletedProcess([], 1, stderr="no such file")
    with pytest.raises(RuntimeError, match="no such file"):
        set_up("a.whl")


@pytest.mark.usefixtures("not_installed")
def test_on_colab_it_asks_for_the_wheel(pip):
    colab = mock.Mock(**{"files.upload.return_value": {"uploaded.whl": b""}})
    with mock.patch.dict("sys.modules", {"google": mock.Mock(), "google.colab": colab}):
        set_up()
    assert "uploaded.whl" in pip.call_args.args[0]
