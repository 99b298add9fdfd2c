"""``gpts backtest`` and ``gpts evaluate``. Only a model needs torch, so only a model imports it."""

import os
import zipfile
from argparse import Namespace
from typing import Any

import gpts
from gpts.cli import files, options
from gpts.errors import InputError
from gpts.workflow import checks

_LEVELS = (80, 95)


def backtest(args: Namespace) -> None:
    h, levels = checks.horizon(args.horizon), checks.levels(args.level or _LEVELS)
    from gpts.evaluation.backtest import backtest

    settings = options.model(args)
    settings["progress"] = options.shows_progress(args)
    gpts.Forecaster(**settings)  # refuses bad options before the file is read
    frame = files.read_series(args.file, args)
    settings |= options.as_spelled(settings, frame.columns[3:])
    scores, forecasts = backtest(
        gpts.Forecaster(**settings),
        frame,
        h,
        args.windows,
        args.step_size or h,
        levels,
        refit=not args.no_refit,
        by_series=args.by_series,
    )
    if args.output is not None:
        files.write_table(forecasts, args.output, args.raw_ids)
    files.show_table(scores, raw_ids=args.raw_ids)


def _is_model(path: str) -> bool:
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return False
    with zipfile.ZipFile(path) as archive:
        return "model.json" in archive.namelist()


def evaluate(args: Namespace) -> None:
    levels, path = checks.levels(args.level or _LEVELS), os.path.expanduser(args.model)
    forecast: Any
    if _is_model(path):
        if args.file is None or args.train is not None:
            raise InputError(
                "a saved model knows its training part: give a file of what happened, no --train"
            )
        from gpts.forecaster import state_of

        forecast, train = gpts.Forecaster.load(path), None
        actual = files.read_for(args.file, args, state_of(forecast).panel, past=False)
    else:
        forecast = files.read_beside(args.model, args)
        if args.file is None and args.train is None:
            files.warn_unused(args, files.VALUED, "on a file of forecasts")
        actual, train = (name and files.read_series(name, args) for name in (args.file, args.train))
        known = actual if actual is not None else train
        if "unique_id" not in forecast and known is not None and known["unique_id"].nunique() == 1:
            forecast.insert(0, "unique_id", known["unique_id"].iloc[0])
    scores = gpts.evaluate(
        forecast,
        actual,
        train=train,
        level=levels,
        season_length=args.season_length,
        gaussian=args.gaussian,
        by_series=args.by_series,
    )
    files.show_table(scores, args.output, args.raw_ids)
