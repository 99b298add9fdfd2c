"""Refuse a series whose grid is blown up by a mistyped time."""

import numpy as np

from gpts.data.axis import Axis
from gpts.data.rows import Rows
from gpts.errors import InputError

STRAY_ROWS = 5  # at each end, and at most a quarter of the series
TIMES_THE_REST = 5
# A gap is suspect beyond any of these pairs of steps and days.
SUSPECT = ((200, 50 * 365), (10_000, 300), (10_000_000, 0))


def check_strays(rows: Rows, axis: Axis, positions: np.ndarray, step_days: np.ndarray) -> None:
    """Raise if a suspect gap parts a few rows from the rest, and is several times as long as the rest."""
    sizes, span = np.diff(rows.offsets), positions[rows.offsets[1:] - 1]
    series = np.flatnonzero((sizes >= 4) & (span > SUSPECT[0][0]) & (span > 2 * sizes))
    if not len(series):
        return
    depth = np.arange(STRAY_ROWS)
    allowed = depth < sizes[series, None] // 4
    depth = depth * allowed
    before = np.hstack([rows.offsets[series, None] + depth, rows.offsets[series + 1, None] - 2 - depth])
    gaps = (positions[before + 1] - positions[before]) * np.tile(allowed, 2)
    days = np.nan_to_num(gaps * step_days[series, None], nan=SUSPECT[1][1] + 1)
    gaps *= np.any([(gaps > steps) & (days > least) for steps, least in SUSPECT], axis=0)
    wrong = gaps.max(axis=1) > TIMES_THE_REST * (span[series] - gaps.sum(axis=1))
    if wrong.any():
        i = int(wrong.argmax())
        j = int(gaps[i].argmax())
        stray, near = rows.stamps[before[i, j] :][:2][:: 1 if j < STRAY_ROWS else -1]
        raise InputError(
            f"series {str(rows.ids[series[i]])!r} has the time {axis.show(stray)}, {gaps[i, j]:,.0f} steps "
            f"from its other rows ({axis.show(near)}) and over {TIMES_THE_REST} times their span: "
            "correct the mistyped year or time, or drop the row"
        )
