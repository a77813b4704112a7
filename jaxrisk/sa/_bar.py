"""The progress bar, in a terminal or a notebook."""

import warnings
from typing import Any


def open_bar(name: str, unit: str, total: float | None = None) -> Any:
    # In a notebook without widgets, tqdm warns and then draws a text bar, which will do.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(desc=name, unit=f" {unit}", total=total, unit_scale=unit == "draws")
