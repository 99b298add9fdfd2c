"""From a frame's columns to checked rows, sorted by series and time, each time once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpts.data.axis import Axis
from gpts.errors import InputError
from gpts.ragged import offsets_of, owner, ranges, run_starts

DUPLICATES = ("error", "mean", "sum", "last")
Categories = tuple[tuple[str, ...] | None, ...]  # for each regressor; None where it holds numbers


@dataclass(frozen=True)
class Rows:
    """Rows grouped by series."""

    ids: pd.Index
    offsets: np.ndarray
    stamps: np.ndarray
    values: np.ndarray
    regressors: np.ndarray  # before any lag
    categories: Categories


def column(frame: pd.DataFrame, name: str, option: str, where: str = "the frame") -> pd.Series:
    """One column, or an error that lists those there are."""
    if name not in frame.columns:
        if name in frame.index.names:
            return frame.index.get_level_values(name).to_series(index=frame.index)
        names = ", ".join(map(repr, frame.columns[:12])) + ", ..." * (len(frame.columns) > 12)
        raise InputError(f"{where} has no column {name!r} ({option}); its columns are {names}")
    found = frame[name]
    if found.ndim > 1:
        raise InputError(f"{where} has several columns named {name!r}: keep one")
    return found


def numbers(values: pd.Series, place: Callable[[int], str]) -> np.ndarray:
    """A column as float64, perhaps a view of it. ``place`` describes a row for an error."""
    if values.dtype.kind in "biuf":
        plain = isinstance(values.dtype, np.dtype)
        result = values.to_numpy(np.float64) if plain else values.to_numpy(np.float64, na_value=np.nan)
    elif values.dtype.kind in "mMc":
        raise InputError(f"column {values.name!r} holds {values.dtype}, not real numbers: convert it")
    else:
        cells = values.to_numpy(object, copy=True)
        cells[pd.isna(cells)] = np.nan
        try:
            result = cells.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            row = _first_unreadable(cells)
            raise InputError(
                f"{place(row)} has {str(cells[row])[:60]!r} in column {values.name!r}, which is no number: "
                "correct it or make it missing"
            ) from None
    if np.isinf(result).any():
        row = int(np.isinf(result).argmax())
        raise InputError(
            f"{place(row)} has the value {result[row]} in column {values.name!r}: correct it or remove it"
        )
    return result


def _first_unreadable(cells: np.ndarray) -> int:
    low, high = 0, len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            cells[low:middle].astype(np.float64)
            low = middle
        except (TypeError, ValueError, OverflowError):
            high = middle
    return low


def id_runs(ids: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """The id and the length of each run of rows with one id. Only these ids need hashing."""
    if len(ids) == 0:
        return pd.Index(ids.array), np.empty(0, np.int64)
    if isinstance(ids.dtype, pd.CategoricalDtype):
        keys = ids.array.codes
    elif isinstance(ids.array, pd.arrays.NumpyExtensionArray):
        keys = np.asarray(ids.array)
    else:
        keys = ids.array
    try:
        changed = keys[1:] != keys[:-1]
        starts = run_starts(
            changed if isinstance(changed, np.ndarray) else changed.to_numpy(bool, na_value=True)
        )
    except TypeError:  # pd.NA has no truth value
        starts = np.arange(len(ids))
    heads = pd.Index(ids.array.take(starts), dtype=ids.dtype, tupleize_cols=False)
    if heads.array.isna().any():
        row = int(np.argmax(ids.isna()))
        raise InputError(f"row {row} has no id in column {ids.name!r}: fill it in or drop it")
    return heads, np.diff(starts, append=len(ids))


def sorted_ids(heads: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The distinct ids in order, and each head's place among them."""
    unordered = isinstance(heads.dtype, pd.CategoricalDtype) and not heads.dtype.ordered
    if not unordered and heads.is_monotonic_increasing and heads.is_unique:
        return heads, np.arange(len(heads))
    codes, ids = heads.factorize()
    ids = ids.astype(heads.dtype)
    try:
        order = (ids.astype(ids.categories.dtype) if unordered else ids).argsort()
    except TypeError:  # numbers and text mixed
        order = np.argsort([f"{type(name).__name__} {name}" for name in ids])
    return ids.take(order), np.argsort(order)[codes]


def arrange(
    ids: pd.Index,
    codes: np.ndarray,
    sizes: np.ndarray,
    stamps: np.ndarray,
    values: np.ndarray,
    regressors: np.ndarray,
    categories: Categories,
) -> Rows:
    """Sort rows that come in runs of ``sizes`` rows of the series ``codes``. The result owns its arrays."""
    bounds = offsets_of(sizes)
    backwards = stamps[1:] < stamps[:-1]
    backwards[bounds[1:-1] - 1] = False
    offsets = offsets_of(np.bincount(codes, sizes, len(ids)).astype(np.int64))
    if len(codes) == len(ids) and not backwards.any():
        if np.all(codes[1:] > codes[:-1]):
            return Rows(ids, offsets, stamps.copy(), values.copy(), regressors.copy(), categories)
        runs = np.argsort(codes)
        order = ranges(bounds[runs], sizes[runs])
    else:
        ranks, times = pd.factorize(stamps, sort=True)
        ranks += np.repeat(codes * len(times), sizes)
        order = np.argsort(ranks, kind="stable")
    return Rows(
        ids, offsets, stamps.take(order), values.take(order), regressors.take(order, axis=0), categories
    )


def repeats(rows: Rows) -> np.ndarray:
    """(N-1,) whether the next row has the same series and time."""
    same = rows.stamps[1:] == rows.stamps[:-1]
    same[rows.offsets[1:-1] - 1] = False
    return same


def merge_duplicates(rows: Rows, rule: str, axis: Axis, hint: str = "") -> Rows:
    """One row for each time. Missing values take no part, unless a time has nothing else."""
    same = repeats(rows)
    if not same.any():
        return rows
    if rule == "error":
        raise _duplicate_error(rows, same, axis, hint)
    starts = run_starts(~same)
    seen = ~np.isnan(rows.values)
    count = np.add.reduceat(seen, starts)
    last = np.maximum(np.maximum.reduceat(np.arange(len(seen)) * seen, starts), starts)
    values, regressors = rows.values[last], rows.regressors[last]
    if rule != "last":
        several, sizes = count > 1, np.diff(starts, append=len(seen))
        share = np.repeat(np.maximum(count, 1), sizes)
        parts = np.where(seen, rows.values, 0) / (share if rule == "mean" else 1)
        with np.errstate(over="ignore"):
            values[several] = np.add.reduceat(parts, starts)[several]
        if np.isinf(values).any():
            name = str(rows.ids[owner(rows.offsets, starts[np.isinf(values).argmax()])])
            raise InputError(f"the duplicates of series {name!r} sum to infinity: rescale the values")
        for i in [i for i, own in enumerate(rows.categories) if own is None]:
            known = seen & ~np.isnan(rows.regressors[:, i])
            count = np.add.reduceat(known, starts)
            parts = np.where(known, rows.regressors[:, i], 0) / np.repeat(np.maximum(count, 1), sizes)
            regressors[count > 0, i] = np.add.reduceat(parts, starts)[count > 0]
    offsets = np.searchsorted(starts, rows.offsets)
    return replace(rows, offsets=offsets, stamps=rows.stamps[starts], values=values, regressors=regressors)


def _duplicate_error(rows: Rows, same: np.ndarray, axis: Axis, hint: str) -> InputError:
    row = int(same.argmax())
    stamp = int(rows.stamps[row])
    if axis.kind == "datetime" and axis.zone is None and same.mean() < 0.02:
        time = pd.Timestamp(stamp, unit=axis.unit)
        sub_daily = np.any(rows.stamps % axis.day != stamp % axis.day)
        if sub_daily and time.month in (2, 3, 4, 9, 10, 11) and (time.hour <= 3 or time.hour == 23):
            hint = "; the likely cause is daylight saving, which doubles an hour of local time each autumn"
    return InputError(
        f"series {str(rows.ids[owner(rows.offsets, row)])!r} has the time {axis.show(stamp)} more than once"
        f'{hint}: settle it with duplicates="mean", "sum" or "last"'
    )
