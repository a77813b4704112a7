"""Rotations of a path's increments that put its broad shape in the first coordinates."""

import collections
import functools

import numpy as np

ORDERINGS = ("bridge", "pca")


@functools.lru_cache(maxsize=8)
def rotation(ordering: str, steps: int) -> np.ndarray:
    """An orthogonal matrix whose row k is what coordinate k adds to the equal time steps."""
    if ordering == "pca":
        # The increments of the eigenvectors of the covariance min(i, j).
        frequency = np.pi * (2 * np.arange(steps) + 1) / (2 * steps + 1)
        rows = np.cos(np.outer(frequency, np.arange(steps) + 0.5))
    else:
        rows = _bridge(steps)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _bridge(steps: int) -> np.ndarray:
    """The end point first, then the midpoint of each stretch, from the longest down."""
    rows, stretches = [np.ones(steps)], collections.deque([(0, steps)])
    while stretches:
        start, stop = stretches.popleft()
        if stop - start > 1:
            middle = (start + stop) // 2
            row = np.zeros(steps)
            row[start:middle], row[middle:stop] = 1 / (middle - start), -1 / (stop - middle)
            rows.append(row)
            stretches += [(start, middle), (middle, stop)]
    return np.array(rows)
