"""The ragged panel: many series as flat arrays, each with its own calendar."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpts.data import frequency, packing
from gpts.data.axis import Axis
from gpts.data.calendars import Scale
from gpts.data.frames import to_pandas
from gpts.data.layout import Layout
from gpts.data.rows import Rows, column, merge_duplicates, numbers
from gpts.data.spacing import find_steps
from gpts.data.steps import Steps, seasons_of
from gpts.data.strays import check_strays
from gpts.errors import InputError
from gpts.ragged import offsets_of, ranges


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """S series sorted by id, and their N rows sorted by series, then time. Gaps are not filled in."""

    ids: pd.Index  # (S,)
    offsets: np.ndarray  # (S+1,) the rows of series i are offsets[i]:offsets[i+1], at least one
    values: np.ndarray  # (N,) NaN where missing
    positions: np.ndarray  # (N,) steps since the series' first row; whole where it is regular
    regular: np.ndarray  # (S,)
    steps_per_year: np.ndarray  # (S,) NaN for numbered times without `freq`
    seasons: np.ndarray  # (S, 3) a day, a week and a year in steps; NaN if unknown or under 2
    regressors: np.ndarray  # (N, R) finite wherever the value is observed
    regressor_names: tuple[str, ...]
    id_col: str
    time_col: str
    target_col: str
    stamps: np.ndarray  # (N,) the times on `axis`
    axis: Axis
    steps: Steps
    layout: Layout

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Panel({len(self)} series, {len(self.values)} rows)"

    def times(self) -> pd.Index:
        """(N,) times in the user's dtype."""
        return self.axis.index(self.stamps.copy())

    def labels(self) -> np.ndarray:
        """(S,) the alias of each series' step."""
        if isinstance(self.layout.freq, str) and not self.axis.dated:
            return np.full(len(self), self.layout.freq, dtype=object)
        return self.steps.labels(self.axis)

    def future(self, h: int) -> tuple[pd.Index, np.ndarray]:
        """The h times after each series' last row, series by series, and their positions (S, h)."""
        axis, steps, last = self.axis, self.steps, self.offsets[1:] - 1
        starts = self.stamps[last]
        # The margin covers months and weekends that are longer than the mean step.
        beyond = starts + h * steps.ticks(axis) + 4.0 * axis.day * (steps.scale > Scale.DAY) > axis.bounds[1]
        if beyond.any():
            fix = ", or give the times a coarser unit with .dt.as_unit('s')" * (axis.unit == "ns")
            raise InputError(
                f"{h} steps take series {str(self.ids[beyond.argmax()])!r} past {axis.show(axis.bounds[1])}, "
                f"the last time that {axis.dtype} can be used for: shorten the horizon{fix}"
            )
        freq = frequency.parse(self.layout.freq) if isinstance(self.layout.freq, str) else None
        ahead = np.arange(1, h + 1)
        stamps = steps.advance(axis, starts, np.broadcast_to(ahead, (len(self), h)), freq)
        positions = self.positions[last, None] + ahead
        irregular = np.flatnonzero(~self.regular)
        found = self._positions(np.repeat(irregular, h), stamps[irregular].ravel())
        positions[irregular] = found.reshape(len(irregular), h)
        return axis.index(stamps.ravel()), positions

    def locate(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """For each row: its series (-1 if unknown), its position there (then NaN), and its time."""
        series, stamps = self._find(to_pandas(frame), "the frame")
        return series, self._positions(series, stamps), self.axis.index(stamps.copy())

    def future_regressors(
        self, X_df: pd.DataFrame | None, series: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """(len(series), R) regressors at the given positions, from ``X_df``."""
        names = self.regressor_names
        if not names or not len(series):
            return np.empty((len(series), len(names)))

        def lacking(i: int, name: str, problem: str) -> InputError:
            time = self.time_at(series[i], positions[i])
            return InputError(
                f"series {str(self.ids[series[i]])!r} needs the regressor {name!r} at {time}, but {problem}"
            )

        if X_df is None:
            raise lacking(0, names[0], "there is no X_df: pass the future values in it")
        frame = to_pandas(X_df)
        for name in names:
            if name not in frame.columns:
                raise lacking(0, name, "X_df has no such column: add it")
        owners, stamps = self._find(frame, "X_df")
        # A complex number is a pair that sorts by series, then position.
        keys = owners + 1j * np.nan_to_num(self._positions(owners, stamps))
        order = np.argsort(keys, kind="stable")
        keys, wanted = keys[order], self._index_of(self.ids)[series] + 1j * positions
        low, high = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, side="right")
        if (low == high).any():
            raise lacking(int(np.argmax(low == high)), names[0], "X_df has no such row: add it")
        rows, first = order[ranges(low, high - low)], offsets_of(high - low)[:-1]
        result = np.empty((len(series), len(names)))
        for i, name in enumerate(names):
            found = numbers(
                column(frame, name, "regressors", "X_df").iloc[rows],
                lambda j: (
                    f"row {rows[j]} of X_df (series {str(self.ids[owners[rows[j]]])!r}, "
                    f"{self.axis.show(stamps[rows[j]])})"
                ),
                finite=False,
            )
            result[:, i] = np.minimum.reduceat(found, first)
            if (absent := ~np.isfinite(result[:, i])).any():
                raise lacking(int(absent.argmax()), name, "X_df has no finite value there: fill it in")
            if (differs := np.maximum.reduceat(found, first) != result[:, i]).any():
                raise lacking(int(differs.argmax()), name, "X_df has several values there: keep one")
        return result

    def head(self, series: np.ndarray, counts: np.ndarray) -> "Panel":
        """The first ``counts[i]`` rows of ``series[i]``, with its calendar. A series may repeat."""
        series, counts = np.asarray(series, np.int64), np.asarray(counts, np.int64)
        if np.any((counts < 1) | (counts > np.diff(self.offsets)[series])):
            raise ValueError("counts must lie between 1 and the series' length")
        kept = ranges(self.offsets[series], counts)
        columns = self.stamps[kept], self.values[kept], self.regressors[kept]
        rows = Rows(self.ids.take(series), offsets_of(counts), *columns)
        return _assemble(rows, self.axis, self.layout, self.steps.take(series), self.positions[kept])

    def extend(self, frame: pd.DataFrame) -> tuple["Panel", np.ndarray]:
        """A panel with the frame's rows too, and each of its series' index in this one, or -1."""
        old = Rows(self.ids, self.offsets, self.stamps, self.values, self.regressors)
        panel = _from_rows(self.layout.append(old, self.axis, to_pandas(frame)), self.axis, self.layout)
        return panel, self._index_of(panel.ids)

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Metadata for JSON and numeric arrays, from which `from_arrays` restores the panel."""
        meta = {"ids": packing.pack_ids(self.ids), "axis": packing.pack_axis(self.axis)}
        meta["layout"] = {**asdict(self.layout), "regressors": list(self.regressor_names)}
        arrays = {name: getattr(self, name) for name in (*_ROW_ARRAYS, "positions")}
        return meta, arrays | self.steps.arrays()

    @classmethod
    def from_arrays(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Panel":
        """The inverse of `to_arrays`."""
        rows = Rows(packing.unpack_ids(meta["ids"]), *(arrays[name] for name in _ROW_ARRAYS))
        layout = Layout(**{**meta["layout"], "regressors": tuple(meta["layout"]["regressors"])})
        steps = Steps(*(arrays[name] for name in ("scale", "stride", "anchor", "regular")))
        return _assemble(rows, packing.unpack_axis(meta["axis"]), layout, steps, arrays["positions"])

    def _index_of(self, ids: pd.Index) -> np.ndarray:
        """The first series with each id, or -1."""
        first = np.flatnonzero(~self.ids.duplicated())
        return np.append(first, -1)[self.ids.take(first).get_indexer(ids)]

    def _find(self, frame: pd.DataFrame, where: str) -> tuple[np.ndarray, np.ndarray]:
        heads, sizes, times = self.layout.keys(frame, self.ids, where)
        return np.repeat(self._index_of(heads), sizes), self.axis.stamps_of(times)

    def _positions(self, series: np.ndarray, stamps: np.ndarray) -> np.ndarray:
        result = np.full(len(series), np.nan)
        known = series >= 0
        series = series[known]
        origins = self.stamps[self.offsets[series]]
        result[known] = self.steps.take(series).positions(self.axis, origins, stamps[known])
        return result

    def time_at(self, series: int, position: float) -> str:
        """The time of a position, for a message."""
        steps, origin = self.steps.take(np.array([series])), self.stamps[self.offsets[[series]]]
        if steps.regular[0] and position == round(position):
            return self.axis.show(steps.advance(self.axis, origin, np.array([[round(position)]]))[0, 0])
        stamp = int(origin[0]) + round(position * steps.ticks(self.axis)[0])
        return self.axis.show(round(stamp, -3) if self.axis.unit == "ns" else stamp)


_ROW_ARRAYS = ("offsets", "stamps", "values", "regressors")


def build_panel(
    df: pd.DataFrame,
    *,
    id_col: str = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    freq: str | int | None = None,
    duplicates: str = "error",
    regressors: Sequence[str] = (),
) -> Panel:
    """Check a long frame, sort it, and find each series' calendar. The frame is left as it is.

    A frame without the default id column is one series, named after ``target_col``.
    """
    names = (regressors,) if isinstance(regressors, str) else tuple(regressors)
    layout = Layout(id_col, time_col, target_col, names, frequency.normalise(freq), duplicates)
    frame = to_pandas(df)
    rows, axis = layout.read(frame)
    hint = "" if layout.has_ids(frame) else "; if the frame holds several series, name their column in id_col"
    return _from_rows(rows, axis, layout, hint)


def _from_rows(rows: Rows, axis: Axis, layout: Layout, hint: str = "") -> Panel:
    rows = merge_duplicates(rows, layout.duplicates, axis, hint)
    steps, positions = find_steps(axis, rows.stamps, rows.offsets, layout.freq, rows.ids)
    check_strays(rows, axis, positions, _step_days(steps, axis, layout.freq))
    return _assemble(rows, axis, layout, steps, positions)


def _step_days(steps: Steps, axis: Axis, freq: str | int | None) -> np.ndarray:
    if axis.dated:
        return steps.ticks(axis) / axis.day
    return np.full(len(steps.scale), frequency.parse(freq).days if isinstance(freq, str) else np.nan)


def _assemble(rows: Rows, axis: Axis, layout: Layout, steps: Steps, positions: np.ndarray) -> Panel:
    steps_per_year, seasons = seasons_of(_step_days(steps, axis, layout.freq))
    return Panel(
        ids=rows.ids,
        offsets=rows.offsets,
        values=rows.values,
        positions=positions,
        regular=steps.regular,
        steps_per_year=steps_per_year,
        seasons=seasons,
        regressors=rows.regressors,
        regressor_names=layout.regressors,
        id_col=layout.id_col,
        time_col=layout.time_col,
        target_col=layout.target_col,
        stamps=rows.stamps,
        axis=axis,
        steps=steps,
        layout=layout,
    )
