"""A Series, an array, a wide frame or a frame with its times in the index, as a long frame."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gpts.data.frames import is_array, to_pandas
from gpts.data.layout import Layout
from gpts.data.notes import warn
from gpts.errors import InputError

if TYPE_CHECKING:
    from gpts.data.panel import Panel


def as_long(data: Any, layout: Layout, fitted: "Panel | None" = None) -> pd.DataFrame:
    """Series in any shape, under the layout's names. An array goes on where the ``fitted`` series end.

    A frame that has no such shape comes back as it is, so that reading it names the column that it lacks.
    """
    if is_array(data):
        return _from_array(data, layout, fitted)
    if isinstance(data, pd.Series):
        return _from_series(data, layout, fitted)
    frame = _with_times(to_pandas(data, layout.columns, layout.target_col), layout)
    if layout.target_col in frame.columns or layout.has_ids(frame):
        return frame
    return _from_wide(frame, layout, fitted)


def as_keyed(data: Any, panel: "Panel", check: Callable[[int], None] = lambda rows: None) -> pd.DataFrame:
    """Times, perhaps with regressors. If there is nothing else, they hold for every series.

    `check` is told the number of rows before they are made.
    """
    layout = panel.layout
    if isinstance(data, pd.Series) and data.name in layout.regressors:
        data = data.to_frame()
    elif isinstance(data, pd.Index | pd.Series | list | tuple | range) or is_array(data):
        times = _numpy(data) if is_array(data) else data
        if np.ndim(times) != 1:
            raise InputError("expected a list of times, or a frame of ids and times")
        data = pd.DataFrame({layout.time_col: pd.Index(times)})
    frame = _with_times(to_pandas(data, layout.columns), layout)
    if layout.has_ids(frame) or len(panel) == 1 or set(frame.columns) - {layout.time_col, *layout.sources}:
        check(len(frame))
        return frame
    check(len(frame) * len(panel))
    return _for_each(frame, panel.ids.unique(), layout)


def _for_each(frame: pd.DataFrame, ids: pd.Index, layout: Layout) -> pd.DataFrame:
    series, rows = np.divmod(np.arange(len(ids) * len(frame)), max(len(frame), 1))
    return pd.concat(
        [pd.DataFrame(layout.id_columns(ids, series), frame.index[rows]), frame.take(rows)], axis=1
    )


def _holds_times(cells: pd.Index | pd.Series) -> bool:
    return infer_dtype(cells) in ("datetime64", "datetime", "date", "period") or cells.dtype.kind == "M"


def _with_times(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """An index of times stands in for an absent column, unless both were given names and those differ."""
    if layout.time_col in (*frame.columns, *frame.index.names):
        return frame
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    timed = [level for level in levels if _holds_times(level)]
    if len(timed) != 1 or (timed[0].name is not None and layout.time_col != "ds"):
        return frame
    names = [layout.time_col if level is timed[0] else level.name for level in levels]
    return frame.rename_axis(index=names)


def _from_series(series: pd.Series, layout: Layout, fitted: "Panel | None") -> pd.DataFrame:
    index, name, lone = series.index, series.name, fitted is not None and len(fitted) == 1
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    timed = [i for i, level in enumerate(levels) if level.name == layout.time_col or _holds_times(level)]
    frame = pd.DataFrame({layout.time_col: levels.pop(timed[-1] if timed else -1)})
    frame[layout.target_col] = series.array
    if len(levels) == 1 and isinstance(layout.id_col, str):
        frame[layout.id_col] = levels[0]
    elif levels:
        for level in levels:
            frame[level.name] = level
        if not layout.has_ids(frame):
            raise InputError(f"the index has the levels {list(index.names)}: name those of the ids in id_col")
    elif name not in (None, layout.target_col) and isinstance(layout.id_col, str) and not lone:
        frame[layout.id_col] = pd.Index([name], tupleize_cols=False).repeat(len(frame))
    return frame


def _from_wide(frame: pd.DataFrame, layout: Layout, fitted: "Panel | None") -> pd.DataFrame:
    wide, time = frame, layout.time_col
    if isinstance(wide.columns, pd.MultiIndex):
        wide = wide.set_axis(["/".join(map(str, parts)) for parts in wide.columns], axis=1)
    if time in wide.index.names and time not in wide.columns:
        if wide.index.nlevels > 1:
            return frame
        wide = wide.reset_index()
    timed = [name for name, cells in wide.items() if _holds_times(cells)]
    if time == "ds" and time not in wide.columns and len(timed) == 1:
        wide = wide.rename(columns={timed[0]: time})
    shared = wide.columns.isin(layout.columns)
    values = wide.loc[:, ~shared]
    if time not in wide.columns or values.empty or any(own.kind not in "biuf" for own in values.dtypes):
        return frame
    ids = pd.Index(values.columns.tolist(), tupleize_cols=False)
    if fitted is None:
        meant = (layout.id_col, layout.target_col) == ("unique_id", "y")
    else:
        meant = isinstance(layout.id_col, str) and bool((fitted.index_of(ids) >= 0).any())
    # Where many times repeat, one of the columns is more likely an id than a series.
    if not meant or (len(ids) > 1 and wide[time].duplicated().mean() > 0.1):
        return frame
    if ids.has_duplicates:
        raise InputError(f"the frame has several columns named {ids[ids.duplicated()][0]!r}: keep one")
    long = _for_each(wide.loc[:, shared], ids, layout).reset_index(drop=True)
    long[layout.target_col] = values.to_numpy(np.float64, na_value=np.nan).T.ravel()
    return long


def _numpy(data: Any) -> np.ndarray:
    if hasattr(data, "detach"):  # a tensor, on any device and of any precision
        data = data.detach().cpu().double()
    return np.ma.filled(data.astype(np.float64), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)


def _from_array(data: Any, layout: Layout, fitted: "Panel | None") -> pd.DataFrame:
    values = _numpy(data)
    if values.ndim not in (1, 2):
        raise InputError(f"an array must have the shape (steps,) or (series, steps), not {values.shape}")
    if values.ndim == 2 and values.shape[1] == 1 and (fitted is None or len(fitted) == 1):
        values = values[:, 0]
    count, length = np.atleast_2d(values).shape
    if fitted is None:
        if count > length and 0 < length <= 10:
            warn(f"the array is read as {count:,} series of {length} steps: transpose it if it is not")
        ids = pd.Index([layout.target_col]) if values.ndim == 1 else pd.Index(np.arange(count))
        if not isinstance(layout.id_col, str):
            raise InputError("an array has no columns for id_col to name: give one name, or a frame")
        times = np.tile(np.arange(length), count)
    elif count == len(fitted) and not fitted.layout.aggregate:
        ids, times = fitted.ids, fitted.future(length)[0]
    elif fitted.layout.aggregate:
        raise InputError("rows that are aggregated need their times: give a Series or a frame, not an array")
    else:
        raise InputError(
            f"the array has the shape {values.shape}, and needs a row for each of the {len(fitted):,} series"
        )
    columns = layout.id_columns(ids, np.repeat(np.arange(count), length))
    return pd.DataFrame(columns | {layout.time_col: times, layout.target_col: values.ravel()})
