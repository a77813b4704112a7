"""A result's columns as a pandas data frame."""

import datetime
from typing import Any

import numpy as np

from jaxrisk._core._tables._columns import Columns


def data_frame(columns: Columns) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("`to_frame` needs pandas. Run `pip install pandas`.") from error

    keys, figures = {}, {}
    for heading, column in columns.items():
        if column.is_key and heading != "alpha":
            keys |= {name: _restored(pd, x, column.dtype) for name, x in column.values.items()}
        else:
            figures |= column.values
    frame = pd.DataFrame(figures)
    indexes = [index.rename(name) for name, index in keys.items()]
    if indexes:
        frame.index = pd.MultiIndex.from_arrays(indexes) if len(indexes) > 1 else indexes[0]
    return frame


def _restored(pd: Any, labels: np.ndarray, dtype: str) -> Any:
    if dtype == "date":
        return pd.Index([datetime.date.fromisoformat(text) for text in labels])
    if dtype.startswith("datetime64") and "," in dtype:
        instants = pd.to_datetime(labels, utc=True, format="ISO8601")
        try:
            return instants.astype(dtype)
        except TypeError:
            # The zone has no name that pandas knows.
            return instants
    return pd.Index(labels.tolist(), dtype=dtype or None)
