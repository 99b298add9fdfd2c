"""Series as flat arrays, and times in them to ask about."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from gpts.compiling import compiled

Array = np.ndarray


class Holidays(Protocol):
    @property
    def calendar(self) -> Array:
        """(S,): the index of each series' calendar, or -1."""

    def table(self, index: int, first_day: int, last_day: int) -> tuple[Array, Array, Array]:
        """A calendar's days, each with its holiday's name and its distance from that holiday."""


class Clock(Protocol):
    """What ties the series' positions to dates."""

    @property
    def holidays(self) -> Holidays | None: ...

    def days(self, series: Array, positions: Array) -> tuple[Array, Array]:
        """Where each row's period starts and ends, in local days since 1970."""


@dataclass(frozen=True)
class Collection:
    """S ragged series with N rows in all, each sorted by time."""

    offsets: Array  # (S + 1,)
    values: Array  # (N,), NaN where missing
    positions: Array  # (N,), steps since the series' first row
    regressors: Array  # (N, R)
    regular: Array  # (S,), whether all positions are whole numbers
    steps_per_year: Array  # (S,)
    seasons: Array  # (S, K), periods in steps, shortest first, NaN for none
    seasons_given: bool = False  # by the user, so that no others are looked for
    clock: Clock | None = None  # None for numbered times
    categorical: tuple[int, ...] = ()  # the regressors that hold codes of categories

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def seen(self) -> Array:
        """The rows that have a value."""
        return np.flatnonzero(~np.isnan(self.values))

    def row_at(self, series: Array, positions: Array) -> Array:
        """Each series' first row at or after a position, or the row past its last."""
        rows, wanted = self.offsets[series], np.empty(len(series))
        wanted[:] = positions
        _bisect(self.positions, wanted, rows, self.offsets[series + 1])
        return rows


@compiled()
def _bisect(positions: Array, wanted: Array, low: Array, high: Array) -> None:
    for k in range(len(low)):
        while low[k] < high[k]:
            middle = (low[k] + high[k]) // 2
            if positions[middle] < wanted[k]:
                low[k] = middle + 1
            else:
                high[k] = middle


@dataclass(frozen=True)
class Targets:
    """R rows to be asked about, in any order."""

    series: Array  # (R,)
    positions: Array  # (R,)
    regressors: Array  # (R, regressors)

    def select(self, rows: Array | slice) -> "Targets":
        return Targets(self.series[rows], self.positions[rows], self.regressors[rows])
