"""The time column as int64 stamps, and back in the user's dtype."""

import datetime
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from gpts.data.codes import SHIFTS, decode, encode, find_code
from gpts.data.frequency import NANOS_PER_DAY
from gpts.errors import InputError

_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": NANOS_PER_DAY}
_YEAR_1, _YEAR_1678, _YEAR_10000 = -719_162, -106_650, 2_932_897  # in days since 1970
_LARGEST = 2**63 - 1


@dataclass(frozen=True)
class Axis:
    """What the stamps of a panel mean.

    ``kind`` is "datetime", "date" (Python dates), "period", or a code such as "yyyymm" (periods written as
    whole numbers), whose stamps are ticks of ``unit`` since 1970, in UTC where there is a zone; or "number",
    whose stamps are the numbers times ``10**decimals``.
    """

    kind: str
    dtype: Any
    unit: str = "s"
    zone: Any = None
    decimals: int = 0

    @property
    def dated(self) -> bool:
        return self.kind != "number"

    @property
    def whole_days(self) -> bool:
        """Whether the dtype has no time of day."""
        return self.kind in ("date", *SHIFTS) or str(self.dtype).startswith(("date32", "date64"))

    @property
    def day(self) -> int:
        """Ticks in a day."""
        return _TICKS_PER_DAY[self.unit]

    @property
    def bounds(self) -> tuple[int, int]:
        """The first and last stamp that can be held, with room for any zone's offset."""
        if not self.dated:
            return -(2**62), 2**62
        room = _LARGEST - self.day
        first = _YEAR_1 if self.zone is None else _YEAR_1678  # pandas 2 misreads zones before then
        return max(first * self.day, -room), min(_YEAR_10000 * self.day - 1, room)

    def wall(self, stamps: np.ndarray) -> np.ndarray:
        """The local clock's reading at each stamp."""
        if self.zone is None:
            return stamps
        wall = self._datetimes(stamps).tz_localize(None).asi8.copy()
        # Where daylight saving skips midnight, 01:00 is the start of that day and stands for its midnight.
        late = np.flatnonzero(wall % self.day == self.day // 24)
        before = self._datetimes(stamps[late] - 1).tz_localize(None).asi8
        wall[late] = np.minimum(wall[late], before + 1)
        return wall

    def from_wall(self, wall: np.ndarray) -> np.ndarray:
        """The stamps of clock readings: a doubled one is its first, a skipped one moves forward."""
        if self.zone is None:
            return wall
        naive = pd.DatetimeIndex(wall.ravel().view(f"M8[{self.unit}]"))
        local = naive.tz_localize(self.zone, ambiguous=np.ones(wall.size, bool), nonexistent="shift_forward")
        return local.asi8.reshape(wall.shape)

    def index(self, stamps: np.ndarray) -> pd.Index:
        """Stamps as times of the user's dtype."""
        if self.kind == "datetime":
            times = self._datetimes(stamps)
            return times.astype(self.dtype) if isinstance(self.dtype, pd.ArrowDtype) else times
        if self.kind == "date":
            return pd.Index((stamps // self.day).view("M8[D]").astype(object), dtype=object)
        if self.kind == "period":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # pandas frowns on business-day periods
                return pd.PeriodIndex.from_ordinals(stamps, freq=self.unit).asfreq(self.dtype.freq)
        numbers = stamps / 10**self.decimals if self.decimals else stamps
        if self.dated:
            numbers = encode(self.kind, stamps // self.day)
        plain = getattr(self.dtype, "numpy_dtype", self.dtype)
        fits = np.array_equal(numbers.astype(plain, copy=False), numbers)
        return pd.Index(numbers).astype(self.dtype) if fits else pd.Index(numbers)

    def show(self, stamp: int) -> str:
        """One stamp, for a message."""
        return str(self.index(np.array([stamp], np.int64))[0]).removesuffix(" 00:00:00")

    def stamps_of(self, column: pd.Series) -> np.ndarray:
        """Another frame's times, as `as_times` returns them, on this axis."""
        if len(column) == 0:
            return np.empty(0, np.int64)
        if types.is_numeric_dtype(column.dtype):
            if not self.dated:
                return _scaled(column, self.decimals)
            if self.kind in SHIFTS and (days := decode(self.kind, _scaled(column, 0))) is not None:
                return days * self.day
            for kind in ("yyyymm", "yyyymmdd"):  # these two may be mixed
                if self.kind.startswith("yyyymm") and (days := decode(kind, _scaled(column, 0))) is not None:
                    return days * self.day
        elif self.dated:
            return self._convert(column)
        raise InputError(
            f"column {column.name!r} holds {column.dtype}, but the series' times are {self.dtype}: convert it"
        )

    def _convert(self, column: pd.Series) -> np.ndarray:
        other, stamps = read_axis(column)
        times = other._datetimes(stamps)
        if other.zone is not None and self.zone is None:
            raise InputError(f"column {column.name!r} has a time zone, but the series have none: remove it")
        try:
            if other.zone is None and self.zone is not None:
                times = times.tz_localize(self.zone)
            return times.array.as_unit(self.unit, round_ok=False).asi8
        except Exception as error:  # pytz's errors share no base with pandas'
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"column {column.name!r} does not fit the series' times, {self.dtype} ({reason}): convert it"
            ) from error

    def _datetimes(self, stamps: np.ndarray) -> pd.DatetimeIndex:
        times = pd.DatetimeIndex(stamps.view(f"M8[{self.unit}]"))
        return times if self.zone is None else times.tz_localize("UTC").tz_convert(self.zone)


def as_times(column: pd.Series, ids: pd.Series | None) -> pd.Series:
    """A time column with its text read, and no time missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        _check_complete(column, ids)
        column = column.astype(column.dtype.categories.dtype)
    if column.dtype == object:
        column = column.infer_objects()
    _check_complete(column, ids)
    if len(column) and (column.dtype == object or types.is_string_dtype(column.dtype)):
        if types.infer_dtype(column) == "date" and set(map(type, column.unique())) == {datetime.date}:
            return column
        from gpts.data.dates import parse_times

        column = parse_times(column, ids=ids).rename(column.name)
        _check_complete(column, ids)
    return column


def read_axis(column: pd.Series) -> tuple[Axis, np.ndarray]:
    """The axis and the stamps of a column from `as_times`. The stamps may be a view of it."""
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        unit = next((u for u in ("ms", "us", "ns") if dtype.freq.rule_code == u), "s")
        axis, stamps = Axis("period", dtype, unit), column.array.asfreq(unit, "start").asi8
    elif types.is_object_dtype(dtype):
        codes, dates = pd.factorize(column)
        axis = Axis("date", dtype)
        stamps = np.array(dates, "M8[D]").view(np.int64)[codes] * axis.day
    elif dtype.kind == "M":
        if isinstance(dtype, pd.ArrowDtype):
            column = column.array.__arrow_array__().to_pandas(date_as_object=False).rename(column.name)
        axis, stamps = Axis("datetime", dtype, column.array.unit, column.array.tz), column.array.asi8
    elif dtype.kind in "iuf":
        decimals = _decimals(column) if dtype.kind == "f" else 0
        axis, stamps = Axis("number", dtype, decimals=decimals), _scaled(column, decimals)
        if not decimals and (coded := find_code(stamps, str(column.name), whole=False)):
            axis = Axis(coded[0], dtype)
            stamps = coded[1] * axis.day
    else:
        raise InputError(f"column {column.name!r} holds {dtype}: times must be dates, periods or numbers")
    low, high = axis.bounds
    if stamps.min() < low or stamps.max() > high:
        row = np.argmax((stamps < low) | (stamps > high))
        raise InputError(
            f"row {row} of column {column.name!r} has the time {column.iloc[row]}, outside the "
            f"{axis.show(low)} to {axis.show(high)} that can be used: correct it"
        )
    return axis, stamps


def _check_complete(column: pd.Series, ids: pd.Series | None) -> None:
    missing = column.array.isna()
    if missing.any():
        row = int(np.argmax(missing))
        series = "" if ids is None else f" (series {str(ids.iloc[row])!r})"
        raise InputError(f"row {row}{series} has no time in column {column.name!r}: fill it in or drop it")


def _decimals(column: pd.Series) -> int:
    """As many decimals as float64 holds for fractional times."""
    numbers = column.to_numpy(np.float64)
    largest = np.abs(numbers).max()
    if not np.isfinite(largest) or np.array_equal(numbers, np.rint(numbers)):
        return 0
    return int(np.clip(13 - np.ceil(np.log10(largest)), 1, 18))


def _scaled(column: pd.Series, decimals: int) -> np.ndarray:
    if column.dtype.kind == "i" and not decimals:
        return column.to_numpy(np.int64)
    numbers = column.to_numpy(np.float64) * 10**decimals
    wrong = ~(np.abs(numbers) < 2**62)
    if not decimals:
        wrong |= numbers != np.rint(numbers)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"row {row} of column {column.name!r} has the time {column.iloc[row]}, which is too large or, "
            "where the series count whole steps, not whole: correct it"
        )
    if column.dtype.kind == "u" and not decimals:
        return column.to_numpy(np.int64)
    return np.rint(numbers).astype(np.int64)
