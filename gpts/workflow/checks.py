"""Checks on arguments, made before any work is done, and warnings to the caller."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpts.data.notes import warn as warn
from gpts.errors import InputError

MAX_HORIZON = 10_000
MAX_ROWS = 200_000_000
MAX_CELLS = 3 * MAX_ROWS


def whole(value: Any, name: str, low: int = 1, high: int = MAX_ROWS) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    return int(value)


def horizon(h: Any, low: int = 1) -> int:
    return whole(h, "the horizon h", low, MAX_HORIZON)


def cells(rows: int, columns: int, what: str) -> None:
    """Refuse a table that is too large, before any of it is computed."""
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{what} makes {rows:,} rows of {columns:,} columns, and the limit is {MAX_CELLS:,} cells: "
            "ask for less at a time"
        )


def _numbers(values: Any, low: float, high: float, rule: str) -> list[float]:
    if values is None:
        return []
    items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, numbers.Real) or not low <= float(item) < high:
            raise InputError(f"{rule}, not {item!r}")
    return sorted({float(item) for item in items})


def levels(level: Any) -> list[float]:
    return _numbers(level, 1, 100, "a level must be a percentage from 1 to below 100, such as 80 or 95")


def quantiles(values: Any) -> list[float]:
    return _numbers(values, np.finfo(float).tiny, 1, "a quantile must lie between 0 and 1, such as 0.1")


def season_lengths(season_length: Any) -> tuple[float, ...] | None:
    """The periods in steps; 1 stands for no season."""
    if season_length is None:
        return None
    rule = "season_length must be 1 (no season), or numbers of steps of at least 2, such as 12 or [24, 168]"
    lengths = _numbers(season_length, 1, np.inf, rule)
    if any(1 < length < 2 for length in lengths):
        raise InputError(f"{rule}, not {season_length!r}")
    return tuple(length for length in lengths if length > 1)


def bounds(given: Any) -> list[float] | None:
    """The low and the high bound, with an infinity for an open side."""
    if given is None:
        return None
    wrong = InputError(
        "bounds must be a low and a higher number, with None for an open side, "
        f"such as (0, 100) or (0, None), not {given!r}"
    )
    sides = list(given) if isinstance(given, Iterable) and not isinstance(given, str | set | dict) else []
    if len(sides) != 2:
        raise wrong
    for i, open_side in enumerate((-math.inf, math.inf)):
        if sides[i] is None or (isinstance(sides[i], str) and sides[i].lower() == "none"):
            sides[i] = open_side
        if isinstance(sides[i], bool) or not isinstance(sides[i], numbers.Real):
            raise wrong
    if not sides[0] < sides[1]:
        raise wrong
    return [float(side) for side in sides]


def future_is_used(X_df: Any, regressors: Sequence[str]) -> None:
    if X_df is not None and not regressors:
        warn("X_df is not used, because no column is named as known ahead: name them in regressors=[...]")
