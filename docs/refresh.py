"""Run the code of some pages, and rewrite the outputs and pictures that follow it.

    python docs/refresh.py README.md docs/tutorial.md

A `text` block straight after a block of code gets what that code prints. A picture after either
gets the figure that it draws. `tests/test_docs.py` checks the outputs.

Name `docs/scaling.md` first, or alone, since it sets the number of devices before JAX starts.
"""

import contextlib
import io
import pathlib
import re
import sys

import matplotlib.pyplot as plt

BLOCK = re.compile(
    r"^(?P<code>```python\n(?P<source>.*?)^```\n)(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<link>\n!\[[^\]]*\]\((?P<picture>figures/[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)


def refresh(page: pathlib.Path) -> None:
    namespace = {}

    def run(block: re.Match[str]) -> str:
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["source"], page.name, "exec"), namespace)
        if block["picture"]:
            plt.gcf().set_size_inches(6.4, 3.6)
            plt.savefig(page.parent / block["picture"], dpi=110)
        output = f"\n```text\n{printed.getvalue()}```\n" if block["output"] else ""
        return block["code"] + output + (block["link"] or "")

    page.write_text(BLOCK.sub(run, page.read_text()))


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for name in sys.argv[1:]:
        refresh(pathlib.Path(name))
