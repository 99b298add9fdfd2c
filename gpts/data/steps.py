"""Each series' step, and the conversions between times and positions that it defines."""

from dataclasses import dataclass

import numpy as np

from gpts.data.axis import Axis
from gpts.data.calendars import Scale, count_at, day_at, month_parts
from gpts.data.frequency import DAYS_PER_YEAR, MEAN_DAYS, Frequency, alias_of
from gpts.ragged import run_starts


@dataclass(frozen=True)
class Steps:
    """One step is ``stride`` counts of ``scale``, at ``anchor``. Every field has shape (S,).

    The position of a time is its count of steps since the series' first row: by the calendar where the
    series is regular, and by elapsed time over the step's mean length where it is not.
    """

    scale: np.ndarray
    stride: np.ndarray
    anchor: np.ndarray
    regular: np.ndarray

    @classmethod
    def blank(cls, size: int) -> "Steps":
        scale, stride, anchor = np.zeros((3, size), np.int64)
        return cls(scale, stride, anchor, np.zeros(size, bool))

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    def take(self, series: np.ndarray) -> "Steps":
        return Steps(**{name: array[series] for name, array in self.arrays().items()})

    def put(self, series: np.ndarray, **values: np.ndarray | int) -> None:
        for name, value in values.items():
            getattr(self, name)[series] = value

    def ticks(self, axis: Axis) -> np.ndarray:
        """The mean length of each step, in stamps."""
        return self.stride * np.where(self.scale <= Scale.WALL, 1.0, MEAN_DAYS[self.scale] * axis.day)

    def labels(self, axis: Axis) -> np.ndarray:
        """The pandas alias of each step; for times that are numbers, the stride."""
        table = np.column_stack([self.scale, self.stride, self.anchor])
        starts = run_starts((table[1:] != table[:-1]).any(axis=1))  # sorting rows is slow; neighbours agree
        kinds, which = np.unique(table[starts], axis=0, return_inverse=True)
        if axis.dated:
            names = [alias_of(scale, stride, anchor, axis.day) for scale, stride, anchor in kinds.tolist()]
        else:
            names = [f"{stride / 10**axis.decimals:.15g}" for stride in kinds[:, 1]]
        return np.array(names, dtype=object)[np.repeat(which.ravel(), np.diff(starts, append=len(table)))]

    def positions(self, axis: Axis, origins: np.ndarray, stamps: np.ndarray) -> np.ndarray:
        """The position of ``stamps[i]`` in series i, whose first row is at ``origins[i]``."""
        result = np.empty(len(stamps))
        scales = np.where(self.regular, self.scale, -1)
        for scale in (np.flatnonzero(np.bincount(scales + 1)) - 1).tolist():
            rows = np.flatnonzero(scales == scale)
            part, start, end = self.take(rows), origins[rows], stamps[rows]
            if scale < 0:
                result[rows] = _quotient(start, end, 1024) * 1024 / part.ticks(axis)
            elif scale == Scale.ELAPSED:
                result[rows] = _quotient(start, end, part.stride)
            else:
                result[rows] = part._calendar_positions(axis, scale, start, end)
        return result

    def _calendar_positions(self, axis: Axis, scale: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        if scale == Scale.WALL:
            result = _quotient(axis.wall(start), axis.wall(end), self.stride)
        else:
            first, clock = np.divmod(axis.wall(start), axis.day)
            days, rest = np.divmod(axis.wall(end) - clock, axis.day)
            counts = count_at(scale, days, self.anchor)
            low, high = day_at(scale, counts, self.anchor), day_at(scale, counts + 1, self.anchor)
            fraction = (days - low + rest / axis.day) / (high - low)
            result = (counts - count_at(scale, first, self.anchor) + fraction) / self.stride
        if axis.zone is not None:  # a step that daylight saving moved is still a whole step
            rows = np.flatnonzero(result != np.rint(result))
            whole = np.rint(result[rows])
            moved = self.take(rows).advance(axis, start[rows], whole.astype(np.int64)[:, None])[:, 0]
            result[rows] = np.where(moved == end[rows], whole, result[rows])
        return result

    def advance(
        self, axis: Axis, starts: np.ndarray, ahead: np.ndarray, freq: Frequency | None = None
    ) -> np.ndarray:
        """(S, h) stamps that lie ``ahead`` (S, h) steps after ``starts``.

        An irregular series moves on to the dates of ``freq``, or else keeps the day on which it starts.
        """
        result = np.empty(ahead.shape, np.int64)
        for scale in np.flatnonzero(np.bincount(self.scale)).tolist():
            chosen = self.scale == scale
            rows = slice(None) if chosen.all() else chosen
            moves = ahead[rows] * self.stride[rows, None]
            if scale == Scale.ELAPSED:
                result[rows] = starts[rows, None] + moves
                continue
            wall = axis.wall(starts[rows])
            if scale == Scale.WALL:
                result[rows] = axis.from_wall(wall[:, None] + moves)
                continue
            days, clock = np.divmod(wall, axis.day)
            anchor, regular = self.anchor[rows], self.regular[rows]
            if freq is None and scale == Scale.MONTH and not regular.all():
                anchor = np.where(regular, anchor, month_parts(days)[2])
            counts = count_at(scale, days, anchor)
            if freq is not None:
                counts = np.where(regular, counts, counts - (counts - freq.remainder) % freq.cycle)
            days = day_at(scale, counts[:, None] + moves, anchor[:, None])
            result[rows] = axis.from_wall(days * axis.day + clock[:, None])
        return result


def seasons_of(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps in a year (S,), and in a day, a week and a year (S, 3), for steps ``days`` long."""
    seasons = np.array([1, 7, DAYS_PER_YEAR]) / days[:, None]
    whole = np.rint(seasons)
    seasons = np.where(np.abs(seasons - whole) < 1e-12 * seasons, whole, seasons)
    per_year = seasons[:, 2].copy()
    seasons[seasons < 2] = np.nan
    return per_year, seasons


def _quotient(start: np.ndarray, end: np.ndarray, stride: np.ndarray | int) -> np.ndarray:
    """``(end - start) / stride``, exact where it is whole, though the difference may not fit in int64."""
    (whole_end, rest_end), (whole_start, rest_start) = np.divmod(end, stride), np.divmod(start, stride)
    return (whole_end - whole_start) + (rest_end - rest_start) / stride
