"""The forecast of a Dask frame, as a lazy Dask frame. Each partition is shuffled to hold whole series."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpts.data import frequency
from gpts.data.aggregating import outline
from gpts.data.axis import as_times, read_axis
from gpts.data.frames import to_pandas
from gpts.data.holidays import Holidays
from gpts.data.keys import IdColumns, names_of
from gpts.data.regressors import lags_of
from gpts.data.rows import column
from gpts.errors import GptsWarning, InputError, require
from gpts.streaming.cluster import run_task
from gpts.streaming.parts import Job, Part
from gpts.workflow import checks

_KEY, _ORDER = "__gpts_key", "__gpts_order"


def _keyed(frame: pd.DataFrame, names: Sequence[str], partition_info: Any = None) -> pd.DataFrame:
    """With a hash of the id as text, the same whatever its dtype, and each row's place in the whole."""
    key = np.zeros(len(frame), np.int64)
    for name in names:
        codes, ids = pd.factorize(frame[name], use_na_sentinel=False)
        key += (pd.util.hash_array(np.asarray(ids.astype(str), object)) >> np.uint64(33)).astype(np.int64)[
            codes
        ]
    start = max((partition_info or {}).get("number", 0), 0) << 40
    return frame.assign(**{_KEY: key, _ORDER: start + np.arange(len(frame))})


def _by_series(frame: Any, names: Sequence[str], count: int) -> Any:
    meta = frame._meta.assign(**{name: np.empty(0, np.int64) for name in (_KEY, _ORDER)})
    keyed = frame.map_partitions(_keyed, names, meta=meta)
    if count == 1:
        return keyed.repartition(npartitions=1)
    return keyed.shuffle(on=_KEY, npartitions=count, ignore_index=True)


def _forecast_partition(
    frame: pd.DataFrame, future: pd.DataFrame | None = None, *, job: Job, empty: pd.DataFrame
) -> pd.DataFrame:
    if len(frame) == 0:
        return empty
    if _ORDER in frame:  # a shuffle loses the order that duplicates="last" goes by
        frame = frame.sort_values(_ORDER)
    result, notes = run_task(job, Part(0, frame, future), report=True)
    for note in notes:
        sys.modules["distributed"].warn(note, GptsWarning)
    kinds = {name: kind for name, kind in empty.dtypes.items() if not isinstance(kind, pd.CategoricalDtype)}
    return result.tables["forecast"].astype(kinds)


class _NoRows:
    """A distribution over no rows, from which `Outputs` makes its columns' names and types."""

    def quantile(self, q: list[float]) -> np.ndarray:
        return np.empty((0, len(q)))

    def mean(self) -> np.ndarray:
        return np.empty(0)


def _meta(df: Any, job: Job) -> pd.DataFrame:
    id_col, time_col, target_col = job.columns
    times = df._meta[time_col]
    if times.dtype.kind in "OU" and not isinstance(times.dtype, pd.PeriodDtype):
        # Only the text itself tells whether it spells dates or numbers.
        pieces = (df[time_col].get_partition(i).compute() for i in range(df.npartitions))
        if (first := next((piece for piece in pieces if len(piece)), None)) is None:
            raise InputError("the frame has no rows")
        axis, stamps = read_axis(as_times(first, None))
        times = axis.index(stamps[:0])
    lone = pd.Index([target_col]).array[:0]
    ids = {name: df._meta[name].array if name in df.columns else lone for name in names_of(id_col)}
    numbers = job.outputs.columns(_NoRows())  # type: ignore[arg-type]
    if job.options.get("aggregate") and isinstance(times.dtype, pd.PeriodDtype):
        raise InputError("aggregate needs dates in a Dask frame, not periods: convert them")
    return pd.DataFrame({**ids, time_col: times.array, **numbers})


def _outlined(job: Job, times: Any) -> Any:
    """`Job.outlined`, as a lazy result that every partition waits for."""
    if not job.sums:
        return job
    delayed = require("dask", "dask").delayed
    pieces = [delayed(outline)(own, frequency.normalise(job.options["freq"])) for own in times.to_delayed()]
    return delayed(job.outlined)(pieces)


def _with_columns(frame: Any, keys: Iterable[str], wanted: list[str], where: str) -> Any:
    if frame.index.name in keys and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    for name in wanted[1:] if wanted[0] == "unique_id" else wanted:
        column(frame._meta, name, "named in the call", where)
    return frame[[name for name in dict.fromkeys(wanted) if name in frame.columns]]


def forecast(
    df: Any,
    X_df: Any,
    request: tuple[Any, ...],
    columns: tuple[IdColumns, str, str],
    options: Mapping[str, Any],
) -> Any:
    """The lazy forecast of a Dask frame. ``request`` is the horizon, levels, quantiles and mean."""
    dd = require("dask.dataframe", "dask")
    h, level, quantiles, mean = request
    job = Job.checked(h, level, quantiles, mean, options, columns=columns)
    regressors = options.get("regressors")
    regressors = (
        [regressors] if isinstance(regressors, str) else [] if regressors is None else list(regressors)
    )
    ids = names_of(columns[0])
    keys = (*ids, columns[1])
    if options.get("progress"):
        checks.warn("progress=True has no effect on a Dask frame: use Dask's own progress bar")
    past = [name for name, _ in lags_of(options.get("lags"))]
    if (source := job.options["holidays"]) is not None:
        country = Holidays.start(source, [*df.columns, *filter(None, [df.index.name])]).column
        past += [] if country is None else [country]
    frames = [_with_columns(df, keys, [*keys, columns[2], *regressors, *past], "the frame")]
    checks.future_is_used(X_df, regressors)
    if regressors:
        if X_df is None:
            raise InputError(f"the regressor {regressors[0]!r} needs its future values: pass them in X_df")
        if not isinstance(X_df, dd.DataFrame):
            X_df = dd.from_pandas(to_pandas(X_df), npartitions=df.npartitions, sort=False)
        frames.append(_with_columns(X_df, keys, [*keys, *regressors], "X_df"))
    empty, outlined = _meta(frames[0], job), _outlined(job, frames[0][columns[1]])
    if all(ids[0] in frame.columns for frame in frames):
        frames = [_by_series(frame, ids, df.npartitions) for frame in frames]
    else:  # one series
        frames = [frame.repartition(npartitions=1) for frame in frames]
    return dd.map_partitions(
        _forecast_partition, *frames, job=outlined, empty=empty, meta=empty, clear_divisions=True
    )
