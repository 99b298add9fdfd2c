"""``gpts forecast``, ``gpts predict`` and ``gpts update``."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from gpts import streaming
from gpts.cli import files, options
from gpts.data.holidays import Holidays
from gpts.data.notes import flag
from gpts.errors import InputError
from gpts.forecaster import Forecaster, show_progress, state_of
from gpts.io import atomic
from gpts.io.parquet import is_parquet
from gpts.io.source import local_path
from gpts.streaming import Job, Source, Workers, cluster, parts
from gpts.workflow import summary

log = logging.getLogger("gpts")

LARGE_ROWS = 5_000_000  # Parquet with more rows is streamed unasked
_NEED_WHOLE = ("plot", "save_model")


def _targets(args: Namespace) -> dict[str, str | None]:
    """Where each table goes. The forecast comes last, so that a closed pipe costs no other file."""
    extras = {name: getattr(args, name) for name in parts.EXTRA_TABLES}
    return {name: target for name, target in extras.items() if target} | {"forecast": args.output}


def _job(args: Namespace, model: Mapping[str, Any]) -> Job:
    request = (args.horizon, args.level, args.quantiles, args.mean)
    return Job.checked(*request, options=model, tables=list(_targets(args)))


def _check_future(args: Namespace, regressors: tuple[str, ...]) -> None:
    if regressors and args.future is None:
        raise InputError(f"the regressor {regressors[0]!r} needs its values over the horizon: give --future")
    if args.future is not None and not regressors:
        raise InputError("--future is for a model with regressors: name them with --regressors when fitting")


def forecast(args: Namespace) -> None:
    job = _job(args, options.model(args))
    _check_future(args, job.options["regressors"])
    whole = [flag(name) for name in _NEED_WHOLE if getattr(args, name)]
    if whole and (_must_stream(args) or args.scheduler is not None):
        raise InputError(f"{whole[0]} needs the whole fit in one process, so no stream and no --scheduler")
    with _workers(args, job) as workers:
        if not whole and (source := _source_to_stream(args)):
            return _stream(args, job, source, workers)
        unused = ["work_dir", *["restart"] * args.restart, *["part_rows"] * (args.scheduler is None)]
        files.warn_unused(args, unused, "here, since the file is not streamed")
        frame = files.read_series(args.file, args)
        job = job.with_options(**options.as_spelled(job.options, frame.columns[3:]))
        categorical = list(frame.iloc[:0, 3:].select_dtypes("category"))
        categorical = [name for name in job.options["regressors"] if name in categorical]
        future = None if args.future is None else files.read_beside(args.future, args, categorical)
        if args.scheduler is not None:
            shown = options.shows_progress(args)
            return _write(args, streaming.in_memory(job, frame, future, workers, args.part_rows, shown))
    model = job.with_options(progress=options.shows_progress(args)).fit(frame, future)
    del frame
    troubles = summary.troubles(state_of(model))
    if args.strict:
        summary.report(troubles, strict=True)
    _deliver(args, job, model, future)
    summary.report(troubles, strict=False)


@contextmanager
def _workers(args: Namespace, job: Job) -> Iterator[Workers]:
    if args.scheduler is None:
        job.model()  # refuses an absent device now
        yield Workers()
    else:
        with cluster.connect(args.scheduler) as workers:
            yield workers


def _must_stream(args: Namespace) -> bool:
    return bool(args.stream or (args.stream is None and args.work_dir))


def _source_to_stream(args: Namespace) -> Source | None:
    path = local_path(args.file)
    if args.stream is False:
        return None
    if not (path and is_parquet(path)):
        if _must_stream(args):
            raise InputError(f"only a Parquet file or folder can be streamed, and {args.file} is neither")
        return None
    if not _must_stream(args) and streaming.count_rows(args.file) <= LARGE_ROWS:
        return None
    source = Source.survey(args.file, files.reader_options(args))
    if source.roles.layout == "long":
        return source
    if _must_stream(args):
        raise InputError(f"{args.file}: a stream needs a column of ids (--id-col), not {source.roles}")
    return None


def _stream(args: Namespace, job: Job, source: Source, workers: Workers) -> None:
    log.info("%s: %s", args.file, source.roles)
    if args.future is None:
        files.warn_unused(args, ("sep", "encoding", "sheet"), "on Parquet")
    roles, future = source.roles, None
    kept = [name for name in (*roles.regressors, *roles.country) if name != "unique_id"]
    job = job.with_options(**options.as_spelled(job.options, kept))
    if job.options["holidays"] is not None:  # refused now, not after the split
        Holidays.start(job.options["holidays"], ["unique_id", *kept])
    if args.future is not None:
        path = local_path(args.future)
        frame = None if path and is_parquet(path) else files.read_beside(args.future, args, roles.categorical)
        future = source.survey_future(args.future, frame, job.options["regressors"])
    streaming.stream(
        job,
        source,
        future,
        _targets(args),
        workers,
        work_dir=args.work_dir,
        restart=args.restart,
        part_rows=args.part_rows,
        raw_ids=args.raw_ids,
        progress=options.shows_progress(args),
    )


def _write(args: Namespace, tables: Mapping[str, pd.DataFrame]) -> None:
    for name, target in _targets(args).items():
        files.write_table(tables[name], target, args.raw_ids)


def _deliver(args: Namespace, job: Job, model: Forecaster, future: pd.DataFrame | None) -> None:
    tables = job.results(model, future)
    if getattr(args, "save_model", None):
        model.save(args.save_model)
    if args.plot:
        files.write_picture(model.plot(args.horizon, args.level or (80, 95), X_df=future), args.plot)
    _write(args, tables)


def predict(args: Namespace) -> None:
    job = _job(args, {"config": "paper"})  # only its horizon, columns and tables are used
    model = Forecaster.load(os.path.expanduser(args.model), **options.hardware(args))
    panel, future = state_of(model).panel, None
    _check_future(args, panel.layout.regressors)
    if args.future is None:
        files.warn_unused(args, (*files.KEYED, *files.VALUED), "without a --future file")
    else:
        files.warn_unused(args, files.VALUED, "on a --future file")
        future = files.read_future(args, panel)
    _deliver(args, job, model, future)
    summary.report(summary.troubles(state_of(model)), strict=False)


def update(args: Namespace) -> None:
    target = args.model if args.output is None else args.output
    with atomic.locked(target):
        model = Forecaster.load(os.path.expanduser(args.model), **options.hardware(args))
        show_progress(model, options.shows_progress(args))
        before = state_of(model).panel
        model.update(
            files.read_for(args.file, args, before, past=True), refit=args.refit, duplicates=args.duplicates
        )
        after = state_of(model).panel
        if after is not before or args.output is not None:
            model.save(target)
    log.info("%s: %s series, %s of them new", target, f"{len(after):,}", f"{len(after) - len(before):,}")
