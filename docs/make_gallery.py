"""Run notebooks, and write their pages in the gallery.

    python docs/make_gallery.py credit_portfolio trading_book

With no name it runs them all, and `JAXRISK_SIZE` sets their size. A page holds a notebook's text
and code, what each cell prints, and the figures that it draws. The pages are committed, so building
the manual runs nothing. `tests/test_docs.py` checks that each page has its notebook's present code.
"""

import contextlib
import io
import pathlib
import sys
import tempfile
import time

import jupytext
import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

GALLERY = pathlib.Path(__file__).resolve().parent / "gallery"
NOTEBOOKS = GALLERY.parent.parent / "examples" / "notebooks"
# The widest picture, in pixels, is a little wider than the manual's column of text.
WIDTH = 1000
# Lines and text lose nothing to a palette this small, and their files shrink to a third.
COLOURS = 128
# Beside a paper's own figures, those of a run that is too short to learn anything would mislead.
TOO_SMALL = (
    "That is the smallest, so its pictures are rough and what it prints is not shown. "
    "[The papers' pages](../papers.md) have the tables and pictures of longer runs. "
)


def save(figure: Figure, path: pathlib.Path) -> None:
    full = io.BytesIO()
    figure.savefig(full, dpi=min(110, WIDTH / figure.get_figwidth()))
    picture = Image.open(full).convert("RGB")
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def write_page(name: str) -> None:
    title, setup, *cells = jupytext.read(NOTEBOOKS / f"{name}.py").cells
    exec(setup.source, namespace := {})
    size = namespace["SIZE"]
    note = (
        f"*This is `examples/notebooks/{name}.ipynb`, run on a CPU at the size `{size}`. "
        + (TOO_SMALL if size == "test" else "")
        + "The first cell, which installs jaxrisk, imports `jax` and defines `SIZE` and `show`, is "
        "left out. [Run it yourself](../gallery.md#running-a-notebook).*"
    )
    parts, figures = ["<!-- Written by docs/make_gallery.py. -->", title.source, note], []
    for cell in cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source, f"{name}.py", "exec"), namespace)
        parts.append(f"```python\n{cell.source}\n```")
        if printed.getvalue() and size != "test":
            parts.append("```text\n" + printed.getvalue().strip("\n") + "\n```")
        for number in plt.get_fignums():
            figures.append(plt.figure(number))
            parts.append(f"![Figure {len(figures)} of the notebook]({name}-{len(figures)}.png)")
        plt.close("all")

    for old in GALLERY.glob(f"{name}-*.png"):
        old.unlink()
    for number, figure in enumerate(figures, 1):
        save(figure, GALLERY / f"{name}-{number}.png")
    (GALLERY / f"{name}.md").write_text("\n\n".join(parts) + "\n")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    GALLERY.mkdir(exist_ok=True)
    for name in sys.argv[1:] or sorted(path.stem for path in NOTEBOOKS.glob("*.py")):
        start = time.process_time()
        # A notebook also saves its figures in the current folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write_page(name)
        print(f"{name} took {time.process_time() - start:.0f} s of CPU time.", flush=True)
