"""Codes that stand for missing values: those that the user names, and those that look like one."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.notes import warn
from gpts.errors import InputError
from gpts.io.cells import trim
from gpts.io.columns import decoded, is_text

NaValues = str | float | Iterable[str | float] | None


@dataclass(frozen=True)
class Codes:
    """The `na_values` option. A number matches however the file spells it."""

    words: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, given: NaValues) -> Self:
        several = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
        codes = [] if given is None else list(given) if several else [given]  # type: ignore[arg-type]
        if not all(isinstance(code, str | Real) for code in codes):
            raise InputError(f"na_values= (--na-values) must be numbers or text, not {given!r}")
        words, numbers = [str(code).strip() for code in codes], []
        for word in words:
            with suppress(ValueError):
                numbers.append(float(word))
        return cls(tuple(words), tuple(numbers))

    def blank(self, text: pa.ChunkedArray) -> pa.ChunkedArray:
        if not self.words:
            return text
        return pc.if_else(pc.is_in(trim(text), pa.array(self.words)), "", text)

    def hide(self, table: pa.Table) -> pa.Table:
        """Without the codes that are text, which would make a column of values look like one of labels."""
        texts = type(self)(tuple(word for word in self.words if not re.fullmatch(r"[-+.,\d]+", word)))
        if not texts.words:
            return table
        columns = [
            texts.blank(column) if is_text(column) else column for column in map(decoded, table.columns)
        ]
        return pa.table(columns, table.column_names)

    def clear(self, values: np.ndarray) -> None:
        for number in self.numbers:
            with np.errstate(over="ignore"):
                single = float(np.float32(number))  # as a column of float32 holds it
            values[(values == number) | (values == single)] = np.nan


def warn_of_codes(values: np.ndarray) -> None:
    """Name a value such as -9999, -99.99 or 999.9 that lies far outside the others of its column."""
    found: dict[str, None] = {}
    for extreme, sign in ((np.fmin, -1), (np.fmax, 1)):
        ends = extreme.reduce(values, axis=1, initial=0)
        for column in np.flatnonzero(sign * ends > 9.9):
            code = f"{ends[column]:.7g}" if abs(ends[column]) < 1e6 else f"{ends[column]:.12g}"
            if re.fullmatch(r"-99+(\.9+)?|-9\.99+|999+(\.9+)?|99\.99+|-32768", code):
                others = sign * values[column][np.isfinite(values[column]) & (values[column] != ends[column])]
                apart = 3 * others.max(initial=0) < sign * ends[column]
                if apart and (len(others) or sign < 0):  # a price may always be 999
                    found[code] = None
    for code in found:
        warn(
            f"the value {code} lies far from the others and looks like a code for missing values, but is "
            f"read as a number; if it is such a code, give na_values={code} (--na-values {code})"
        )
