"""The progress bar, in a terminal or a notebook."""

import math
import warnings
from typing import Any

# Work that has no unit is shown as a share alone.
_SHARE_ALONE = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class Bar:
    """One line for a whole call. Each of its loops fills it anew. It opens when first shown."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.loop: str | None = None
        self._line: Any = None

    def show(
        self, loop: str, unit: str | None, done: int, total: int, figures: dict[str, float]
    ) -> None:
        if self._line is None:
            self._line = _open(self.name, unit, total)
        line = self._line
        if loop != self.loop:
            self.loop, line.unit, line.initial = loop, f" {unit}", 0
            line.reset(total)
            # Work that a checkpoint held must not count towards the rate.
            line.n = line.last_print_n = line.initial = done
        known = (f"{name} {x:.5g}" for name, x in figures.items() if done and math.isfinite(x))
        line.set_postfix_str(", ".join(known), refresh=False)
        line.update(min(done, total) - line.n)

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
        self._line = self.loop = None


def _open(name: str, unit: str | None, total: int) -> Any:
    # In a notebook without widgets, tqdm warns and then draws a text bar, which will do.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    layout = _SHARE_ALONE if unit is None else None
    return tqdm(
        desc=name,
        total=total,
        unit=f" {unit}",
        unit_scale=unit == "draws",
        bar_format=layout,
        miniters=0,
    )
