"""Regressors as numbers: text as codes, and columns of the past shifted by their lags."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gpts.data.rows import Categories, column, numbers
from gpts.errors import InputError

Array = np.ndarray
Place = Callable[[int], str]

MAX_REGRESSORS = 100
MAX_CATEGORIES = 1_000
MAX_LAG = 1_000_000


def lags_of(lags: Any) -> tuple[tuple[str, int], ...]:
    """The ``lags`` option as pairs of a column and a number of steps."""
    wrong = InputError(
        f"lags must give each column whole numbers of steps from 1 to {MAX_LAG:,}, "
        f'as in {{"orders": 7}} or {{"orders": [7, 14]}}, not {lags!r}'
    )
    if lags is not None and not isinstance(lags, Mapping):
        raise wrong
    pairs = []
    for name, given in (lags or {}).items():
        steps = list(given) if isinstance(given, Iterable) else [given]
        if not steps or any(
            isinstance(lag, bool) or not isinstance(lag, Integral) or not 1 <= int(lag) <= MAX_LAG
            for lag in steps
        ):
            raise wrong
        pairs += [(name, int(lag)) for lag in sorted(set(steps))]
    return tuple(pairs)


def mostly_words(numeric: int, words: int) -> bool:
    """Whether a column with so many distinct numbers and words holds categories, not numbers with a slip."""
    return words >= max(numeric, 1)


def read(
    frame: pd.DataFrame, names: Sequence[str], known: Categories | None, place: Place
) -> tuple[Array, Categories]:
    """The columns (N, R) and their categories, which start with the ``known`` ones."""
    result, categories = np.empty((len(frame), len(names))), []
    for i, name in enumerate(names):
        cells = column(frame, name, "regressors")
        # A column of text that has been empty so far may yet turn out to hold numbers.
        own = known[i] if known is not None and known[i] != () else () if _is_text(cells) else None
        if own is None:
            result[:, i] = numbers(cells, place)
        else:
            result[:, i], new = encode(cells, own)
            own += new
            if len(own) > MAX_CATEGORIES:
                raise InputError(
                    f"the regressor {name!r} has {len(own):,} categories, and the limit is "
                    f"{MAX_CATEGORIES:,}: group the rare ones"
                )
        categories.append(own)
    return result, tuple(categories)


def encode(cells: pd.Series, known: tuple[str, ...]) -> tuple[Array, tuple[str, ...]]:
    """Each cell's code, NaN where it is missing, and the new categories that follow the known ones."""
    codes, distinct = _distinct(cells)
    labels = [_label(value) for value in distinct]
    new = tuple(sorted({*labels} - {*known, ""}))
    index = {label: code for code, label in enumerate(known + new)}
    return np.array([index.get(label, np.nan) for label in labels] + [np.nan])[codes], new


def _distinct(cells: pd.Series) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(cells)
    except (TypeError, NotImplementedError):
        raise InputError(f"column {cells.name!r} holds neither numbers nor text: convert it") from None


def _label(value: Any) -> str:
    # A missing value turns the category 1 into 1.0.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _is_text(cells: pd.Series) -> bool:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return True
    if cells.dtype.kind in "biufmMc":
        return False
    distinct = [value for value in _distinct(cells)[1][: 2 * MAX_CATEGORIES] if _label(value)]
    words = sum(isinstance(value, str) and not _is_number(value) for value in distinct)
    return not distinct or mostly_words(len(distinct) - words, words)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def lagged(
    offsets: Array, own: Array, inputs: Array, lags: Sequence[int], series: Array, positions: Array
) -> Array:
    """The last ``len(lags)`` columns of ``inputs``, with rows at ``own``, that long before each position.

    Off the grid, that is the latest row of the step that ends then. NaN where there is none.
    """
    result = np.empty((len(series), len(lags)))
    if lags:
        # A complex number is a pair that sorts by series, then position.
        keys = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)) + 1j * own
        for i, lag in enumerate(lags):
            rows = np.searchsorted(keys, series + 1j * (positions - lag), side="right") - 1
            found = (rows >= offsets[series]) & (own[rows] > positions - lag - 1)
            result[:, i] = np.where(found, inputs[rows, i - len(lags)], np.nan)
    return result
