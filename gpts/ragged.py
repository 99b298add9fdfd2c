"""Index arithmetic for rows stored series after series."""

import numpy as np


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """(S+1,) bounds of consecutive runs of the given lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``arange(start, start + count)`` for each pair, joined."""
    offsets = offsets_of(counts)
    rows = np.repeat(starts - offsets[:-1], counts)
    rows += np.arange(offsets[-1])
    return rows


def run_starts(changed: np.ndarray) -> np.ndarray:
    """The first row of each run, from (N-1,) flags that say a row differs from the one before."""
    return np.concatenate([[0], np.flatnonzero(changed) + 1])


def owner(offsets: np.ndarray, row: int) -> int:
    """The series that holds a row."""
    return int(np.searchsorted(offsets, row, side="right")) - 1
