"""From flags to the options of `Forecaster`."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any

from gpts.data.holidays import is_country
from gpts.io.holidays import holiday_source, is_path
from gpts.io.names import plain


def shows_progress(args: Namespace) -> bool:
    return sys.stderr.isatty() and not args.quiet


def hardware(args: Namespace) -> dict[str, Any]:
    return {"device": args.device} | ({} if args.n_jobs is None else {"n_jobs": args.n_jobs})


def model(args: Namespace) -> dict[str, Any]:
    same = ("config", "freq", "season_length", "duplicates", "optimizer", "window", "dense_window", "strict")
    lags: dict[str, list[int]] = {}
    for name, steps in args.lags or ():
        lags.setdefault(name, []).extend(steps)
    return (
        {name: getattr(args, name) for name in (*same, "skip_closed", "bounds", "aggregate")}
        | {"regressors": _regressors(args), "lags": lags}
        | {"holidays": holiday_source(args.holidays, args.dayfirst)}
        | {"nonnegative": False if args.allow_negative else None}
        | hardware(args)
    )


def _regressors(args: Namespace) -> tuple[str, ...]:
    return tuple(name for given in args.regressors or () for name in given.split(","))


def _names_column(holidays: Any) -> bool:
    return isinstance(holidays, str) and not is_path(holidays) and not is_country(holidays)


def columns(args: Namespace) -> dict[str, Any]:
    """The options of `gpts.read` that keep the columns which the model needs, those of lags last."""
    regressors = args.regressors or ()
    if args.lags:
        lagged = {plain(name): name for name, _ in args.lags}
        ahead = _regressors(args)
        regressors = [*ahead, *(name for key, name in lagged.items() if key not in map(plain, ahead))]
    return {"regressors": regressors, "country_col": args.holidays if _names_column(args.holidays) else None}


def as_spelled(model: Mapping[str, Any], kept: Iterable[str]) -> dict[str, Any]:
    """The options that name the ``kept`` columns. The reader forgives a name's case, and gives the file's."""
    kept = list(dict.fromkeys(kept))

    def spelled(name: str) -> str:
        return name if name in kept else next((own for own in kept if plain(own) == plain(name)), name)

    lags = {spelled(name): steps for name, steps in model["lags"].items()}
    country = {"holidays": spelled(model["holidays"])} if _names_column(model["holidays"]) else {}
    others = {*lags, *country.values()} - set(map(spelled, model["regressors"]))
    return {"regressors": tuple(name for name in kept if name not in others), "lags": lags} | country
