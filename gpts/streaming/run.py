"""A whole run, part by part: split, forecast what is not done, and join the results."""

import logging
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from tqdm import tqdm

from gpts import __version__
from gpts.errors import InputError
from gpts.io import atomic, writer
from gpts.streaming.folder import Folder, claim
from gpts.streaming.parts import Job, Part, Result, Workers
from gpts.streaming.source import Source
from gpts.workflow import summary

log = logging.getLogger("gpts")

PART_ROWS = 1_000_000
_CLUSTER_PART_ROWS = (5_000, 250_000)  # each travels through the scheduler
_PARTS_PER_WORKER = 4


def _count_parts(rows: int, workers: Workers, part_rows: int | None) -> int:
    if part_rows is None and type(workers) is not Workers:
        part_rows = int(np.clip(rows // (_PARTS_PER_WORKER * workers.count()), *_CLUSTER_PART_ROWS))
    return math.ceil(rows / (part_rows or PART_ROWS))


def _bar(shown: bool, doing: str, unit: str, total: int, done: int = 0) -> Any:
    options: dict[str, Any] = {"file": sys.stderr, "leave": False, "unit_scale": unit == "rows"}
    return tqdm(desc=doing, unit=f" {unit}", total=total, initial=done, disable=not shown, **options)


def _fail_if_strict(job: Job, result: Result) -> None:
    if job.options.get("strict") and result.troubles.keys() & set(summary.ERRORS):
        summary.report(result.troubles, strict=True)


def in_memory(
    job: Job,
    frame: pd.DataFrame,
    future: pd.DataFrame | None,
    workers: Workers,
    part_rows: int | None = None,
    progress: bool = False,
) -> dict[str, pd.DataFrame]:
    """The job's tables for a frame of `gpts.read`, which is handed to the workers in parts."""
    job = job.outlined([frame["ds"]])
    codes, ids = pd.factorize(frame["unique_id"], sort=True)
    sizes, count = np.bincount(codes), _count_parts(len(frame), workers, part_rows)
    part_of = pd.factorize((np.cumsum(sizes) - sizes) * count // len(frame))[0]
    rows = frame.groupby(part_of[codes]).indices
    ahead = None
    if future is not None and len(ids) > 1:
        if "unique_id" not in future:
            raise InputError("X_df has no column of ids, and there are several series")
        ahead = future.groupby(np.append(part_of, -1)[ids.get_indexer(future["unique_id"])]).indices

    def part(number: int) -> Part:
        own = future if future is None or ahead is None else future.take(ahead.get(number, []))
        return Part(number, frame.take(rows[number]), own)

    results = []
    with _bar(progress, "forecasting", "parts", len(rows)) as bar:
        for result in workers.map(job, map(part, rows)):
            _fail_if_strict(job, result)
            results.append(result)
            bar.update()
    results.sort(key=lambda result: result.number)
    summary.report(summary.merged(result.troubles for result in results), strict=False)
    tables = {name: [result.tables[name] for result in results] for name in job.tables}
    return {name: pd.concat([t for t in own if len(t)] or own[:1]) for name, own in tables.items()}


def _is_file(target: str | None) -> bool:
    return target is not None and target != "-" and not atomic.is_stream(target)


def stream(
    job: Job,
    source: Source,
    future: Source | None,
    targets: Mapping[str, str | None],
    workers: Workers,
    *,
    work_dir: str | None = None,
    restart: bool = False,
    part_rows: int | None = None,
    raw_ids: bool = False,
    progress: bool = False,
) -> None:
    """Write each of the job's tables to its target, going on from whatever the work folder holds."""
    with ExitStack() as stack:
        if work_dir is None and _is_file(targets["forecast"]):
            work_dir = f"{targets['forecast']}.work"
        place = work_dir or stack.enter_context(tempfile.TemporaryDirectory(prefix="gpts-"))
        folder = stack.enter_context(claim(Path(place).expanduser()))
        identity = job.identity() | {
            "input": source.digest(),
            "future file": future and future.digest(),
            "reading": [str(source.roles), *map(source.options.get, ("decimal", "dayfirst", "na_values"))],
            "version of gpts": __version__,
        }
        bounds = folder.resume(identity, restart)
        if bounds is None:
            bounds = source.bounds(_count_parts(source.rows, workers, part_rows))
        count = len(bounds) + 1
        pending = [number for number in range(count) if not folder.is_done(number)]
        if lacking := [number for number in pending if not folder.has_rows(number)]:
            _split(folder, source, future, bounds, lacking, progress)
        if done := count - len(pending):
            log.info("%s: resuming, with %d of %d parts done", place, done, count)
        else:
            kept = f"; if stopped, the same command resumes from {place}" * bool(work_dir)
            log.info("streaming %s rows in %d part%s%s", f"{source.rows:,}", count, "s" * (count > 1), kept)

        job = job.outlined(source.times())
        with _bar(progress, "forecasting", "parts", count, done) as bar:
            for result in workers.map(job, _load(folder, source, future, pending)):
                folder.keep(result)
                _fail_if_strict(job, result)
                bar.update()
        troubles = summary.merged(map(folder.troubles, range(count)))
        _fail_if_strict(job, Result(0, {}, troubles))
        for name, target in targets.items():
            _publish(folder, name, count, target, raw_ids, progress)
        folder.finished = True
    summary.report(troubles, strict=False)


def _split(
    folder: Folder, source: Source, future: Source | None, bounds: list[str], numbers: list[int], shown: bool
) -> None:
    for number in numbers:
        folder.drop_rows(number)
    total = source.rows + (future.rows if future else 0)
    with _bar(shown, "splitting", "rows", total) as bar, atomic.needing_room(folder.path):
        for own, name in ((source, "rows.arrows"), (future, "future.arrows")):
            if own:
                own.split(bounds, {number: folder.file(number, name) for number in numbers}, bar.update)
    folder.mark_split(bounds, numbers)


def _load(folder: Folder, source: Source, future: Source | None, numbers: list[int]) -> Iterator[Part]:
    for number in numbers:
        try:
            frame, ahead = source.load(folder.file(number, "rows.arrows")), None
            if future and (path := folder.file(number, "future.arrows")).exists():
                names = dict(zip(future.roles.regressors, source.roles.regressors, strict=False))  # lags last
                ahead = future.load(path).rename(columns=names)
            elif future:  # the job will say which row it needs
                ahead = frame.iloc[:0]
        except (OSError, pa.ArrowException) as error:
            raise _damaged(folder, error) from error
        yield Part(number, frame, ahead)


def _damaged(folder: Folder, error: Exception) -> InputError:
    return InputError(f"the work folder {folder.path} is damaged ({error}): add --restart to start over")


def _publish(folder: Folder, name: str, count: int, target: str | None, raw_ids: bool, shown: bool) -> None:
    paths = [folder.file(number, f"{name}.parquet") for number in range(count)]
    try:
        paths = [path for path in paths if pq.read_metadata(path).num_rows] or paths[:1]
        # A summary has the hyperparameters of the seasons that its own series have.
        types = {field.name: field.type for path in paths for field in pq.read_schema(path)}
    except (OSError, pa.ArrowException) as error:
        raise _damaged(folder, error) from error
    # Put together inside the work folder, so that a kill leaves no half-written file beside the target.
    staged = folder.staging(name, target) if target and _is_file(target) else None
    with (
        writer(staged or target, raw_ids=raw_ids) as out,
        _bar(shown and staged is not None, "writing", "parts", len(paths)) as bar,
    ):
        for path in paths:
            with pq.ParquetFile(path) as file:
                if "ds" in types and file.schema_arrow.field("ds").type != types["ds"]:
                    raise InputError("some parts' times read as dates and others' as numbers: store one kind")
                out.write(file.read().to_pandas().reindex(columns=list(types)))
            bar.update()
    if staged and target:
        with atomic.replacing(target) as temporary:
            shutil.copymode(temporary, staged)
            shutil.move(staged, os.fspath(temporary))
