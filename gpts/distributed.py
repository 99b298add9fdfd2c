"""Forecasting on Dask: a lazy frame for `gpts.forecast`, and a cluster's workers for the command.

Series do not depend on each other, so each task fits some whole series. Dask does all the scheduling, and
runs a lost worker's tasks again.
"""

import logging
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch

from gpts.data.axis import as_times, read_axis
from gpts.data.frames import to_pandas
from gpts.data.rows import column
from gpts.errors import GptsError, GptsWarning, InputError, require
from gpts.inference.runner import resolve_device
from gpts.streaming.parts import Job, Part, Result, Workers
from gpts.workflow import summary

log = logging.getLogger("gpts")

_KEY, _ORDER = "__gpts_key", "__gpts_order"
_CONNECT_SECONDS = 10
_DEVICE = threading.Lock()  # chunks are sized from free device memory, so tasks take turns on a GPU


class _Process:
    """What the tasks of one process share. The first to start saves it, and it is put back as they end."""

    def __init__(self) -> None:
        self.lock, self.own = threading.Lock(), threading.local()
        self.tasks, self.threads = 0, 1
        self.saved = ExitStack()

    @contextmanager
    def task(self, catch_warnings: bool) -> Iterator[list[str]]:
        """Yields the list that this thread's warnings go to, if they are caught."""
        with self.lock:
            if self.tasks == 0:
                self.threads = torch.get_num_threads()
                if catch_warnings:
                    self._catch_warnings()
            self.tasks += 1
            torch.set_num_threads(1)
        self.own.notes = []
        try:
            yield self.own.notes
        finally:
            self.own.notes = None
            with self.lock:
                self.tasks -= 1
                torch.set_num_threads(self.threads)
                if self.tasks == 0:
                    self.saved.close()

    def _catch_warnings(self) -> None:
        self.saved.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", GptsWarning)
        show = warnings.showwarning

        def route(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            notes = getattr(self.own, "notes", None)
            if notes is not None and issubclass(category, GptsWarning):
                notes.append(str(message))
            else:
                show(message, category, *rest, **more)

        warnings.showwarning = route


_PROCESS = _Process()


def _worker() -> Any:
    """The cluster's worker that runs this task; None under Dask's local schedulers."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None


def _run(job: Job, part: Part, report: bool = False) -> tuple[Result, list[str]]:
    """A part's result and, on a worker, the warnings that its own standard error would have hidden."""
    job = job.with_options(n_jobs=job.options.get("n_jobs", 1), progress=False)
    on_cpu = resolve_device(job.options.get("device", "auto")).type == "cpu"
    with nullcontext() if on_cpu else _DEVICE, _PROCESS.task(_worker() is not None) as notes:
        result = job.run(part)
        if report:
            summary.report(result.troubles, job.options.get("strict", False))
    return result, notes


def _keyed(frame: pd.DataFrame, id_col: str, partition_info: Any = None) -> pd.DataFrame:
    """With a hash of the id as text, the same whatever its dtype, and each row's place in the whole."""
    codes, ids = pd.factorize(frame[id_col], use_na_sentinel=False)
    hashes = pd.util.hash_array(np.asarray(ids.astype(str), object)) >> np.uint64(33)
    start = max((partition_info or {}).get("number", 0), 0) << 40
    return frame.assign(**{_KEY: hashes.astype(np.int64)[codes], _ORDER: start + np.arange(len(frame))})


def _by_series(frame: Any, id_col: str, count: int) -> Any:
    meta = frame._meta.assign(**{name: np.empty(0, np.int64) for name in (_KEY, _ORDER)})
    keyed = frame.map_partitions(_keyed, id_col, meta=meta)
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
    result, notes = _run(job, Part(0, frame, future), report=True)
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
    ids = df._meta[id_col].array if id_col in df.columns else pd.Index([target_col]).array[:0]
    numbers = job.outputs.columns(_NoRows())  # type: ignore[arg-type]
    return pd.DataFrame({id_col: ids, time_col: times.array, **numbers})


def _with_columns(frame: Any, keys: Iterable[str], wanted: list[str], where: str) -> Any:
    if frame.index.name in keys and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    for name in wanted[1:] if wanted[0] == "unique_id" else wanted:
        column(frame._meta, name, "named in the call", where)
    return frame[[name for name in dict.fromkeys(wanted) if name in frame.columns]]


def forecast(
    df: Any, X_df: Any, request: tuple[Any, ...], columns: tuple[str, str, str], options: Mapping[str, Any]
) -> Any:
    """The lazy forecast of a Dask frame. ``request`` is the horizon, levels, quantiles and mean."""
    dd = require("dask.dataframe", "dask")
    h, level, quantiles, mean = request
    job = Job.checked(h, level, quantiles, mean, options, columns=columns)
    regressors = options.get("regressors", ())
    regressors = [regressors] if isinstance(regressors, str) else list(regressors)
    keys = columns[:2]
    frames = [_with_columns(df, keys, [*columns, *regressors], "the frame")]
    if regressors:
        if X_df is None:
            raise InputError(f"the regressor {regressors[0]!r} needs its future values: pass them in X_df")
        if not isinstance(X_df, dd.DataFrame):
            X_df = dd.from_pandas(to_pandas(X_df), npartitions=df.npartitions, sort=False)
        frames.append(_with_columns(X_df, keys, [*keys, *regressors], "X_df"))
    empty = _meta(frames[0], job)
    if all(keys[0] in frame.columns for frame in frames):
        frames = [_by_series(frame, keys[0], df.npartitions) for frame in frames]
    else:  # one series
        frames = [frame.repartition(npartitions=1) for frame in frames]
    return dd.map_partitions(
        _forecast_partition, *frames, job=job, empty=empty, meta=empty, clear_divisions=True
    )


class Cluster(Workers):
    """Runs parts on a Dask cluster. They travel with their tasks, so workers need no shared disk."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def count(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def map(self, job: Job, parts: Iterable[Part]) -> Iterator[Result]:
        distributed = require("distributed", "dask")
        waiting, running = iter(parts), set[Any]()
        while True:
            # Not scattered: data that a dead worker held is lost, but a task can be run again.
            for part in islice(waiting, max(0, 2 * self.count() - len(running))):
                running.add(self.client.submit(_Task(job, part), pure=False))
            if not running:
                return
            done, running = distributed.wait(running, return_when="FIRST_COMPLETED")
            for future in done:
                try:
                    result, notes = future.result()
                except distributed.KilledWorker as error:
                    raise GptsError(
                        "a part killed several workers in turn, perhaps for lack of memory: lower --part-rows"
                    ) from error
                for note in notes:
                    warnings.warn(note, GptsWarning, stacklevel=2)
                yield result


class _Task:
    """A call that Dask ships whole, without looking into its arguments."""

    __name__ = "gpts"

    def __init__(self, job: Job, part: Part) -> None:
        self.job, self.part = job, part

    def __call__(self) -> tuple[Result, list[str]]:
        return _run(self.job, self.part)


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """The cluster whose scheduler is at ``address``. Dask's own log stays quiet meanwhile."""
    distributed, dask = require("distributed", "dask"), require("dask", "dask")
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("the scheduler's address is empty: give one such as tcp://HOST:8786")
    with ExitStack() as stack:
        for theirs in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(theirs.setLevel, theirs.level)
            theirs.setLevel(logging.CRITICAL)
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        if not client.nthreads():
            log.info("%s has no workers yet; waiting for one", address)
        try:
            yield Cluster(client)
        except (
            distributed.comm.CommClosedError,
            distributed.client.ClosedClientError,
            CancelledError,
        ) as error:
            raise GptsError(f"lost the Dask scheduler at {address}: start it, and run this again") from error
