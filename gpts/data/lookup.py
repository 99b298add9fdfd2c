"""The regressors that are known ahead, looked up in ``X_df``."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpts.data.notes import listed
from gpts.data.regressors import encode
from gpts.data.rows import column, numbers
from gpts.data.shapes import as_keyed
from gpts.errors import InputError
from gpts.ragged import offsets_of, ranges

if TYPE_CHECKING:
    from gpts.data.panel import Panel

Array = np.ndarray


def look_up(panel: "Panel", X_df: Any, series: Array, positions: Array, tell: Callable[[str], Any]) -> Array:
    """A column for each of the layout's regressors. ``tell`` hears of values that are missing or unknown."""
    names = panel.layout.regressors
    result = np.empty((len(series), len(names)))
    if not result.size:
        return result

    def lacking(i: int, name: str, problem: str) -> InputError:
        time = panel.time_at(series[i], positions[i])
        return InputError(
            f"series {str(panel.ids[series[i]])!r} needs the regressor {name!r} at {time}, but {problem}"
        )

    if X_df is None:
        raise lacking(0, names[0], "there is no X_df: pass the future values in it")
    frame = as_keyed(X_df, panel)
    for name in names:
        if name not in frame.columns:
            raise lacking(0, name, "X_df has no such column: add it")
    owners, located, times = panel.locate(frame, "X_df")
    # A complex number is a pair that sorts by series, then position.
    keys = owners + 1j * np.nan_to_num(located)
    order = np.argsort(keys, kind="stable")
    keys, wanted = keys[order], panel.index_of(panel.ids)[series] + 1j * positions
    low, high = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, side="right")
    if (low == high).any():
        raise lacking(int(np.argmax(low == high)), names[0], "X_df has no such row: add it")
    rows, first = order[ranges(low, high - low)], offsets_of(high - low)[:-1]

    def place(j: int) -> str:
        time = str(times[rows[j]]).removesuffix(" 00:00:00")
        return f"row {rows[j]} of X_df (series {str(panel.ids[owners[rows[j]]])!r}, {time})"

    missing = np.zeros(result.shape, bool)
    for i, (name, known) in enumerate(zip(names, panel.categories, strict=False)):
        cells = column(frame, name, "regressors", "X_df").iloc[rows]
        found, new = (numbers(cells, place), ()) if known is None else encode(cells, known)
        result[:, i] = np.fmin.reduceat(found, first)
        if panel.layout.aggregate:  # as in the fitted rows
            periods = pd.Series(found).groupby(np.repeat(np.arange(len(first)), high - low))
            result[:, i] = periods.mean() if known is None else periods.last()
        elif (differs := np.fmax.reduceat(found, first) > result[:, i]).any():
            raise lacking(int(differs.argmax()), name, "X_df has several values there: keep one")
        missing[:, i] = np.isnan(result[:, i])
        if new:
            result[result[:, i] >= len(known or ()), i] = np.nan
            tell(f"the regressor {name!r} was never {listed(new)} in the fitted rows: that counts as missing")
    if missing.any():
        row = int(missing.any(1).argmax())
        name, time = str(panel.ids[series[row]]), panel.time_at(series[row], positions[row])
        tell(
            f"X_df lacks {missing.sum():,} of the values of {listed(np.array(names)[missing.any(0)])}, the "
            f"first for series {name!r} at {time}: those times are forecast without them"
        )
    return result
