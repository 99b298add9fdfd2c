"""Which columns of a long frame hold what, and the reading of frames by it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gpts.data import aggregating, keys, packing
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
    sorted_ids,
)
from gpts.errors import InputError
from gpts.ragged import offsets_of, owner


@dataclass(frozen=True)
class Layout:
    """The options that a panel was built with."""

    id_col: str | tuple[str, ...]
    time_col: str
    target_col: str
    regressors: tuple[str, ...]  # those that are known ahead
    freq: str | int | None
    duplicates: str
    lags: tuple[tuple[str, int], ...] = ()
    holidays: str | Table | None = None
    skip_closed: bool = False
    aggregate: str | None = None
    id_dtypes: tuple[Any, ...] = ()  # of several id columns

    def __post_init__(self) -> None:
        ids = self.id_names
        object.__setattr__(self, "id_col", ids if len(ids) > 1 else ids[0])
        aggregating.check(self.aggregate, self.freq)
        if self.duplicates not in DUPLICATES:
            raise InputError(f"duplicates={self.duplicates!r} is unknown: use one of {', '.join(DUPLICATES)}")
        if isinstance(self.time_col, list) or isinstance(self.target_col, list):
            raise InputError("time_col and target_col name one column each; gpts.read joins a time's parts")
        roles = [*ids, self.time_col, self.target_col]
        names = [*roles, *self.regressor_names]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"column {name!r} is named twice among id, time, target and regressors")
        for name, _ in self.lags:
            if name in roles:
                raise InputError(f"column {name!r} holds the ids, times or values, so lags cannot name it")
        if len(self.regressor_names) > regressing.MAX_REGRESSORS:
            raise InputError(
                f"there are {len(self.regressor_names):,} regressors, lags included, and the limit is "
                f"{regressing.MAX_REGRESSORS}: keep those that matter most"
            )

    @property
    def id_names(self) -> tuple[str, ...]:
        return keys.names_of(self.id_col)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that may be read."""
        country = (self.holidays,) if isinstance(self.holidays, str) else ()
        return (*self.id_names, self.time_col, self.target_col, *self.sources, *country)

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
        same = ("freq", "duplicates", "regressors", "holidays", "skip_closed", "aggregate")
        return {name: getattr(self, name) for name in same} | {"lags": lags}

    def pack(self) -> dict[str, Any]:
        """As JSON."""
        holidays = list(self.holidays.entries) if isinstance(self.holidays, Table) else self.holidays
        dtypes = [packing.pack_ids(pd.Index([], dtype=dtype)) for dtype in self.id_dtypes]
        return vars(self) | {"regressors": list(self.regressors), "holidays": holidays, "id_dtypes": dtypes}

    @classmethod
    def unpack(cls, meta: dict[str, Any]) -> Self:
        meta = meta | {
            "regressors": tuple(meta["regressors"]),
            "lags": tuple(map(tuple, meta.get("lags", ()))),
            "id_dtypes": tuple(packing.unpack_ids(own).dtype for own in meta.get("id_dtypes", ())),
        }
        if isinstance(meta.get("holidays"), list):
            meta["holidays"] = Table.unpack(meta["holidays"])
        return cls(**meta)

    def has_ids(self, frame: pd.DataFrame) -> bool:
        return any(name in frame.columns or name in frame.index.names for name in self.id_names)

    def ids(self, frame: pd.DataFrame, where: str = "the frame") -> pd.Series:
        """Each row's id."""
        return keys.joined([column(frame, name, "id_col", where) for name in self.id_names])

    def id_columns(self, ids: pd.Index, series: np.ndarray) -> dict[str, pd.Index]:
        """The id columns of rows that belong to ``ids[series]``."""
        return {
            name: own.take(series) for name, own in keys.split(ids, self.id_names, self.id_dtypes).items()
        }

    def typed(self, frame: pd.DataFrame, where: str = "the frame") -> Self:
        """With the dtypes that several id columns have in this frame, which results are to have too."""
        if isinstance(self.id_col, str):
            return self
        return replace(
            self, id_dtypes=tuple(column(frame, name, "id_col", where).dtype for name in self.id_col)
        )

    def keys(
        self, frame: pd.DataFrame, known: pd.Index | None, where: str = "the frame"
    ) -> tuple[pd.Index, np.ndarray, pd.Series]:
        """The id and length of each run of rows, and the times. Rows with no ids go to a lone known id."""
        if not self.has_ids(frame) and known is not None and known.nunique() == 1:
            ids, heads, sizes = None, known[:1], np.array([len(frame)])
        else:
            ids = self.ids(frame, where)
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

    def read_more(self, frame: pd.DataFrame, old: Rows, axis: Axis) -> Rows:
        """As `read`, on the axis and with the categories of earlier rows."""
        heads, sizes, times = self.keys(frame, old.ids)
        stamps = axis.stamps_of(times)
        columns = self._measurements(frame, heads, sizes, axis, stamps, old.categories)
        ids, codes = sorted_ids(heads)
        return arrange(ids, codes, sizes, stamps, *columns)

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
