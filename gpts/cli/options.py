"""From flags to the options of `Forecaster`."""

import sys
from argparse import Namespace
from typing import Any


def shows_progress(args: Namespace) -> bool:
    return sys.stderr.isatty() and not args.quiet


def hardware(args: Namespace) -> dict[str, Any]:
    return {"device": args.device} | ({} if args.n_jobs is None else {"n_jobs": args.n_jobs})


def model(args: Namespace) -> dict[str, Any]:
    same = ("config", "freq", "season_length", "duplicates", "optimizer", "window", "dense_window", "strict")
    names = [name for given in args.regressors or () for name in given.split(",")]
    return (
        {name: getattr(args, name) for name in same}
        | {"regressors": tuple(names), "nonnegative": False if args.allow_negative else None}
        | hardware(args)
    )
