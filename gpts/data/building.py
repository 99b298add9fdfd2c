"""From the user's series and options to a panel."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpts.data import aggregating, frequency
from gpts.data.axis import Axis
from gpts.data.holidays import Holidays, Table
from gpts.data.keys import IdColumns, names_of
from gpts.data.layout import Layout
from gpts.data.notes import warn
from gpts.data.panel import Panel, from_rows, with_holidays
from gpts.data.regressors import lags_of
from gpts.data.shapes import as_long
from gpts.errors import InputError


def build_panel(
    df: Any,
    *,
    id_col: IdColumns = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    freq: str | int | None = None,
    duplicates: str = "error",
    regressors: Sequence[str] = (),
    lags: Mapping[str, int | Sequence[int]] | None = None,
    holidays: Any = None,
    skip_closed: bool = False,
    aggregate: str | None = None,
) -> Panel:
    """Check the series, sort them and find each one's calendar, as a fit would, but fit nothing.

    Args:
        df: The series, as in `Forecaster.fit`. It is left as it is.
        id_col: The column, or columns, of ids. Without the default one, the frame is one series.
        time_col: The column of times.
        target_col: The column of values.
        freq: A pandas alias; by default it is inferred.
        duplicates: The rule for a time that a series has twice.
        regressors: Columns whose future values are known.
        lags: Columns known only for the past, each with its lags in steps.
        holidays: A country, a column of countries, or a frame of holidays.
        skip_closed: Leave the hours and weekdays that never occur out of future times.
        aggregate: `"sum"` or `"mean"`, to gather rows into the periods of `freq`.

    Returns:
        The series as the flat arrays `ids`, `values`, and `positions` in steps since a series' first row.
        `labels()` gives each series' frequency, and `future(h)` the next times with their positions.

    Examples:
        >>> days = pd.to_datetime(["2024-05-01", "2024-05-02", "2024-05-04"])
        >>> panel = gpts.data.build_panel(pd.Series([3, 1, 4], days))
        >>> panel.labels().tolist(), panel.positions.tolist()
        (['D'], [0.0, 1.0, 3.0])
    """
    names = (regressors,) if isinstance(regressors, str) else tuple(regressors)
    source = holidays if holidays is None or isinstance(holidays, str | Table) else Table.read(holidays)
    options = frequency.normalise(freq), duplicates, lags_of(lags), source, bool(skip_closed), aggregate
    layout = Layout(names_of(id_col), time_col, target_col, names, *options)
    df, outline = df if isinstance(df, aggregating.Excerpt) else (df, None)
    frame = as_long(df, layout)
    layout = layout.typed(frame)
    calendars = (
        None if source is None else Holidays.start(source, [*frame.columns, *filter(None, frame.index.names)])
    )
    rows, axis = layout.read(frame)
    others = None if outline is None else axis.stamps_of(outline)
    if aggregate and axis.kind == "period":  # the periods that result are of another length
        axis = Axis("datetime", np.dtype(f"M8[{axis.unit}]"), axis.unit)
    if not axis.dated and (calendars or skip_closed):
        option = "holidays (--holidays)" if calendars else "skip_closed=True"
        raise InputError(f"{option} needs dates, but column {time_col!r} holds plain numbers: convert it")
    hint = "" if layout.has_ids(frame) else "; if the frame holds several series, name their column in id_col"
    panel = from_rows(rows, axis, layout, hint, others=others)
    if axis.dated and freq is not None:
        aggregating.warn_if_crowded(panel.rows, panel.regular, panel.positions, layout.freq)
    if skip_closed and not len(panel.closures.series):
        warn("skip_closed=True skips nothing: no series has hours or weekdays that plainly never occur")
    return with_holidays(panel, calendars, frame, np.full(len(panel), -1))
