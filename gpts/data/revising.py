"""New rows laid over old ones: what they replace, and what has changed."""

import hashlib

import numpy as np
import pandas as pd

from gpts.data.keys import check_alike, typed
from gpts.data.rows import Rows, arrange, sorted_ids
from gpts.ragged import run_starts

Array = np.ndarray


def digest(rows: Rows) -> str:
    """Tells an update from others."""
    parts = (
        str(rows.ids.astype(str).tolist()).encode(errors="replace"),
        rows.offsets,
        rows.stamps,
        rows.values,
    )
    return hashlib.blake2b(b"".join(map(bytes, parts)), digest_size=12).hexdigest()


def overlaid(old: Rows, new: Rows, keep_old: bool = False) -> Rows:
    """All rows in order. New rows replace the old ones of their time, unless only those have a value.

    With ``keep_old``, they replace only old rows without a value.
    """
    is_old = np.arange(len(old.stamps) + len(new.stamps)) < len(old.stamps)
    rows = arrange(
        *sorted_ids(_join(old.ids, new.ids)),
        np.concatenate([np.diff(old.offsets), np.diff(new.offsets)]),
        np.concatenate([old.stamps, new.stamps]),
        np.concatenate([old.values, new.values]),
        np.column_stack([np.concatenate([old.regressors, new.regressors]), is_old]),  # sorted along with them
        new.categories,
    )
    is_old, seen = rows.regressors[:, -1] == 1, ~np.isnan(rows.values)
    starts = np.union1d(run_starts(rows.stamps[1:] != rows.stamps[:-1]), rows.offsets[:-1])
    rank = 2 * seen + ~is_old
    old_wins = np.repeat(np.maximum.reduceat(rank, starts) % 2 == 0, np.diff(starts, append=len(rank)))
    kept = np.flatnonzero((is_old == old_wins) | (is_old & seen & keep_old))
    columns = rows.stamps[kept], rows.values[kept], rows.regressors[kept, :-1]
    return Rows(rows.ids, np.searchsorted(kept, rows.offsets), *columns, rows.categories)


def places(old: Rows, earlier: Array, new: Rows) -> Array:
    """For each new row, the old one with its series and time, or -1. ``earlier`` maps new series to old."""
    theirs = pd.MultiIndex.from_arrays([np.repeat(np.arange(len(old.ids)), np.diff(old.offsets)), old.stamps])
    return theirs.get_indexer(
        pd.MultiIndex.from_arrays([np.repeat(earlier, np.diff(new.offsets)), new.stamps])
    )


def changes(old: Rows, earlier: Array, new: Rows) -> tuple[Array, Array]:
    """Which series of ``new`` differ from what they were, and which of its rows correct a value."""
    rows = places(old, earlier, new)
    before, after = (np.column_stack([own.values, own.regressors]) for own in (old, new))
    # The order of a sum's terms may change its last digits.
    differs = ~np.isclose(before[rows], after, rtol=1e-14, atol=0, equal_nan=True)
    touched = np.logical_or.reduceat((rows < 0) | differs.any(1), new.offsets[:-1])
    touched |= np.diff(new.offsets) != np.diff(old.offsets)[earlier]
    return touched, (rows >= 0) & differs[:, 0] & ~np.isnan(old.values[rows])


def same(old: Rows, new: Rows) -> bool:
    """Whether both hold just the same rows."""
    names = ("offsets", "stamps", "values", "regressors")
    return all(np.array_equal(getattr(old, name), getattr(new, name), equal_nan=True) for name in names)


def _join(old: pd.Index, new: pd.Index) -> pd.Index:
    """Both sets of ids, in the old dtype where it can hold the new ones."""
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = new.astype(new.dtype.categories.dtype)
    if isinstance(old.dtype, pd.CategoricalDtype):
        categories = _join(old.dtype.categories, new).unique()
        dtype = pd.CategoricalDtype(categories, old.dtype.ordered)
        return pd.CategoricalIndex(old.set_categories(categories).append(new.astype(dtype)), dtype=dtype)
    check_alike(old, new)
    new = typed(new, old.dtype)
    return old.append(new).astype(old.dtype) if new.dtype == old.dtype else old.append(new)
