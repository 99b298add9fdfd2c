"""Which columns of a long frame hold what, and the reading of frames by it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gpts.data import regressors as regressing
from gpts.data.axis import Axis, as_times, read_axis
from gpts.data.holidays import Table
from gpts.data.rows import (
    DUPLICATES,
    Categories,
    Rows,
    arrange,
    column,
    id_runs,
    numbers,
    repeats,
    sorted_ids,
)
from gpts.errors import InputError
from gpts.ragged import offsets_of, owner


@dataclass(frozen=True)
class Layout:
    """The options that a panel was built with."""

    id_col: str
    time_col: str
    target_col: str
    regressors: tuple[str, ...]  # those that are known ahead
    freq: str | int | None
    duplicates: str
    lags: tuple[tuple[str, int], ...] = ()
    holidays: str | Table | None = None
    skip_closed: bool = False

    def __post_init__(self) -> None:
        if self.duplicates not in DUPLICATES:
            raise InputError(f"duplicates={self.duplicates!r} is unknown: use one of {', '.join(DUPLICATES)}")
        names = [self.id_col, self.time_col, self.target_col, *self.regressor_names]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"column {name!r} is named twice among id, time, target and regressors")
        for name, _ in self.lags:
            if name in names[:3]:
                raise InputError(f"column {name!r} holds the ids, times or values, so lags cannot name it")
        if len(names) - 3 > regressing.MAX_REGRESSORS:
            raise InputError(
                f"there are {len(names) - 3:,} regressors, lags included, and the limit is "
                f"{regressing.MAX_REGRESSORS}: keep those that matter most"
            )

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return (*self.regressors, *(f"{name}_lag{lag}" for name, lag in self.lags))

    @property
    def sources(self) -> tuple[str, ...]:
        """The column that each regressor is read from."""
        return (*self.regressors, *(name for name, _ in self.lags))

    def options(self) -> dict[str, Any]:
        """The arguments of `build_panel` that give this layout, but for the names of id, time and target."""
        lags = {name: [lag for own, lag in self.lags if own == name] for name, _ in self.lags}
        same = ("freq", "duplicates", "regressors", "holidays", "skip_closed")
        return {name: getattr(self, name) for name in same} | {"lags": lags}

    def pack(self) -> dict[str, Any]:
        """As JSON."""
        holidays = list(self.holidays.entries) if isinstance(self.holidays, Table) else self.holidays
        return vars(self) | {"regressors": list(self.regressors), "holidays": holidays}

    @classmethod
    def unpack(cls, meta: dict[str, Any]) -> Self:
        meta = meta | {
            "regressors": tuple(meta["regressors"]),
            "lags": tuple(map(tuple, meta.get("lags", ()))),
        }
        if isinstance(meta.get("holidays"), list):
            meta["holidays"] = Table.unpack(meta["holidays"])
        return cls(**meta)

    def has_ids(self, frame: pd.DataFrame) -> bool:
        return self.id_col in frame.columns or self.id_col in frame.index.names

    def keys(
        self, frame: pd.DataFrame, known: pd.Index | None, where: str = "the frame"
    ) -> tuple[pd.Index, np.ndarray, pd.Series]:
        """The id and length of each run of rows, and the times. Rows with no ids go to a lone known id."""
        if not self.has_ids(frame) and known is not None and known.nunique() == 1:
            ids, heads, sizes = None, known[:1], np.array([len(frame)])
        else:
            ids = column(frame, self.id_col, "id_col", where)
            heads, sizes = id_runs(ids)
        return heads, sizes, as_times(column(frame, self.time_col, "time_col", where), ids)

    def read(self, frame: pd.DataFrame) -> tuple[Rows, Axis]:
        """A frame's rows in order, duplicates still among them."""
        if len(frame) == 0:
            raise InputError("the frame has no rows")
        # A column that was asked for by name and is absent is a mistake, not a single series.
        lone = pd.Index([self.target_col]) if self.id_col == "unique_id" else None
        heads, sizes, times = self.keys(frame, lone)
        axis, stamps = read_axis(times)
        columns = self._measurements(frame, heads, sizes, axis, stamps, None)
        ids, codes = sorted_ids(heads)
        return arrange(ids, codes, sizes, stamps, *columns), axis

    def append(self, old: Rows, axis: Axis, frame: pd.DataFrame) -> Rows:
        """Old and new rows in order. A new row replaces an old one whose value was missing."""
        if len(frame) == 0:
            return old
        heads, sizes, times = self.keys(frame, old.ids)
        stamps = axis.stamps_of(times)
        values, regressors, categories = self._measurements(frame, heads, sizes, axis, stamps, old.categories)
        is_old = np.arange(len(old.stamps) + len(stamps)) < len(old.stamps)
        rows = arrange(
            *sorted_ids(_join(old.ids, heads)),
            np.concatenate([np.diff(old.offsets), sizes]),
            np.concatenate([old.stamps, stamps]),
            np.concatenate([old.values, values]),
            np.column_stack([np.concatenate([old.regressors, regressors]), is_old]),  # sorted along with them
            categories,
        )
        replaced = np.append(repeats(rows), False) & np.isnan(rows.values) & (rows.regressors[:, -1] == 1)
        kept = np.flatnonzero(~replaced)
        offsets = np.searchsorted(kept, rows.offsets)
        columns = rows.stamps[kept], rows.values[kept], rows.regressors[kept, :-1]
        return Rows(rows.ids, offsets, *columns, categories)

    def _measurements(
        self,
        frame: pd.DataFrame,
        heads: pd.Index,
        sizes: np.ndarray,
        axis: Axis,
        stamps: np.ndarray,
        known: Categories | None,
    ) -> tuple[np.ndarray, np.ndarray, Categories]:
        def place(row: int) -> str:
            return (
                f"row {row} (series {str(heads[owner(offsets_of(sizes), row)])!r}, {axis.show(stamps[row])})"
            )

        values = numbers(column(frame, self.target_col, "target_col"), place)
        return values, *regressing.read(frame, self.sources, known, place)


def _join(old: pd.Index, new: pd.Index) -> pd.Index:
    """Both sets of ids, in the old dtype where it can hold the new ones."""
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = new.astype(new.dtype.categories.dtype)
    if isinstance(old.dtype, pd.CategoricalDtype):
        categories = _join(old.dtype.categories, new).unique()
        dtype = pd.CategoricalDtype(categories, old.dtype.ordered)
        return pd.CategoricalIndex(old.set_categories(categories).append(new.astype(dtype)), dtype=dtype)
    if {infer_dtype(old), infer_dtype(new)} == {"string", "integer"}:
        raise InputError(
            f"the new rows have {infer_dtype(new)} ids, the series {infer_dtype(old)} ids: convert them"
        )
    try:
        converted = new.astype(old.dtype)
    except (TypeError, ValueError, OverflowError):
        return old.append(new)
    return old.append(converted).astype(old.dtype) if converted.tolist() == new.tolist() else old.append(new)
