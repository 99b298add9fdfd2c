"""The sub-commands and their flags. This module imports nothing heavy."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from gpts import __version__
from gpts.cli import messages
from gpts.data.datasets import NAMES, PARTS

_DATA = "CSV, TSV, JSON, Parquet (a file or a folder), xlsx or .tsf; - is standard input"
_DUPLICATES = ("error", "mean", "sum", "last")
_TABLE = ".csv, .tsv or .parquet"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"(?i)-(\.?\d|inf)")  # argparse takes -1e3 for a flag

    def error(self, message: str) -> NoReturn:
        messages.say(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def _count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _number(text: str) -> float:
    try:
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers with spaces between them, not {text!r}") from None


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be a number, or none for an open side, not {text!r}"
        ) from None


def _lag(text: str) -> tuple[str, list[int]]:
    if not (found := re.fullmatch(r"(.+)=(\d+(?:,\d+)*)", text)):
        raise argparse.ArgumentTypeError(f"must be a column and its steps, such as orders=7, not {text!r}")
    return found[1], [_count(steps) for steps in found[2].split(",")]


def _switch(group: Any, flag: str, text: str) -> None:
    group.add_argument(flag, action="store_true", help=text)


def _several(group: Any, flag: str, metavar: str, text: str, kind: Any = _number) -> None:
    group.add_argument(flag, nargs="+", action="extend", type=kind, metavar=metavar, help=text)


def _horizon(group: Any) -> None:
    group.add_argument("--horizon", "-H", type=_count, required=True, metavar="H", help="steps to forecast")


def _output(group: Any, text: str = f"{_TABLE} (default: CSV on standard output)", **more: Any) -> None:
    group.add_argument("--output", "-o", metavar="FILE", help=text, **more)


def _raw_ids(group: Any) -> None:
    _switch(group, "--raw-ids", "put no apostrophe before ids that a spreadsheet would run as formulas")


def _results(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("results")
    _horizon(group)
    _several(group, "--level", "L", "intervals in percent, such as 80 95")
    _several(group, "--quantiles", "Q", "quantiles, such as 0.1 0.9")
    _switch(group, "--mean", "add the mean; the column GP is the median")
    group.add_argument("--future", metavar="FILE", help="the regressors' values over the horizon")
    _output(group)
    group.add_argument("--summary", metavar="FILE", help="each series' status and hyperparameters")
    group.add_argument("--components", metavar="FILE", help="trend, seasons and the rest, as a table")
    group.add_argument("--anomalies", metavar="FILE", help="leave-one-out residuals, with anomalies marked")
    group.add_argument("--plot", metavar="FILE", help="a picture of some series: .png, .svg or .pdf")
    _raw_ids(group)
    return group


def _reader(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading (only where the file does not make it plain)")
    _several(group, "--id-col", "NAME", "the columns that tell series apart", str)
    _several(group, "--time-col", "NAME", "the column of times, or several that hold their parts", str)
    group.add_argument("--target-col", metavar="NAME", help="the column to forecast")
    group.add_argument(
        "--layout",
        choices=("long", "single", "wide", "rows"),
        help="wide has a column for each series, and rows a row",
    )
    group.add_argument("--sep", help="the separator: a character, tab or space")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--encoding", metavar="NAME", help="the encoding of text, such as cp1251")
    order = group.add_mutually_exclusive_group()
    for flag, first, date in (("--dayfirst", True, "1 February"), ("--monthfirst", False, "2 January")):
        order.add_argument(flag, dest="dayfirst", action="store_const", const=first, help=f"01/02 is {date}")
    group.add_argument("--sheet", help="a workbook's sheet, by name or by position from 0")
    _several(group, "--na-values", "CODE", "further codes for a missing value, such as -9999", str)


def _series(parser: argparse.ArgumentParser, config: str) -> Any:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--config",
        default=config,
        metavar="NAME",
        help="auto, auto-1, paper, no-priors or a TOML file (default: %(default)s)",
    )
    group.add_argument("--freq", help="a pandas alias such as h, D or MS (default: from the dates)")
    _several(group, "--season-length", "N", "the seasons' periods in steps; 1 for none")
    group.add_argument(
        "--duplicates",
        choices=_DUPLICATES,
        default="error",
        help="what to do with a time that a series has twice (default: error)",
    )
    group.add_argument("--aggregate", choices=("sum", "mean"), help="gather rows into the periods of --freq")
    return group


def _model(parser: argparse.ArgumentParser) -> None:
    group = _series(parser, "auto")
    _several(group, "--regressors", "NAME", "columns whose future values are known", str)
    _several(group, "--lags", "NAME=N", "columns known only for the past, shifted by N steps", _lag)
    group.add_argument(
        "--holidays",
        metavar="SOURCE",
        help="a country such as US or DE-BY, a column of countries, or a file of holiday and ds",
    )
    _switch(group, "--skip-closed", "forecast only the hours and weekdays that occur in a series")
    group.add_argument(
        "--bounds", nargs=2, type=_bound, metavar=("LOW", "HIGH"), help="the possible range; none for open"
    )
    group.add_argument("--optimizer", choices=("lbfgs", "adam"), help="in place of the config's")
    group.add_argument("--window", type=_count, metavar="N", help="use a regular series' latest N steps")
    group.add_argument("--dense-window", type=_count, metavar="N", help="the same for irregular series")
    _switch(group, "--allow-negative", "let series that have never been negative go negative")
    _switch(group, "--strict", "fail, instead of warning, when a series is empty or falls back")


def _hardware(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("running")
    group.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N (default: auto)")
    group.add_argument("--n-jobs", type=int, metavar="N", help="CPU threads (default: all cores)")
    return group


def _forecast(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_DATA)
    _results(parser).add_argument("--save-model", metavar="FILE", help="keep the fit, for predict and update")
    _model(parser)
    _reader(parser)
    group = _hardware(parser)
    group.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster, one thread a task")
    group.add_argument(
        "--stream",
        action=argparse.BooleanOptionalAction,
        help="forecast Parquet part by part, in bounded memory, and resume if stopped (default: if large)",
    )
    group.add_argument("--work-dir", metavar="FOLDER", help="where a stream keeps its parts (OUTPUT.work)")
    group.add_argument("--part-rows", type=_count, metavar="N", help="about how many rows a part holds")
    _switch(group, "--restart", "discard the parts of a stopped stream, and start over")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from --save-model")
    _results(parser)
    _reader(parser)
    _hardware(parser)


def _update(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from --save-model")
    parser.add_argument("file", metavar="FILE", help=f"the new rows: {_DATA}")
    _switch(parser, "--refit", "fit the hyperparameters again, starting from the present ones")
    parser.add_argument(
        "--duplicates", choices=_DUPLICATES, help="for these rows, in place of the model's rule"
    )
    _output(parser, "where to save the model (default: in place of MODEL)")
    _reader(parser)
    _hardware(parser)


def _backtest(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_DATA)
    _horizon(parser)
    parser.add_argument("--windows", type=_count, default=1, metavar="N", help="cutoffs (default: 1)")
    parser.add_argument("--step-size", type=_count, metavar="N", help="steps between cutoffs (default: H)")
    _switch(parser, "--no-refit", "keep the first window's hyperparameters")
    _several(parser, "--level", "L", "intervals in percent (default: 80 95)")
    _switch(parser, "--by-series", "scores for each series")
    _output(parser, f"also write every window's forecasts: {_TABLE}")
    _raw_ids(parser)
    _model(parser)
    _reader(parser)
    _hardware(parser)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="FORECAST", help="a file of forecasts, or one from --save-model")
    parser.add_argument("file", metavar="ACTUAL", nargs="?", help="what happened, unless FORECAST has y")
    parser.add_argument("--train", metavar="FILE", help="what was fitted, to scale MAE, CRPS, LL and MASE")
    _several(parser, "--level", "L", "intervals whose coverage is wanted (default: 80 95)")
    parser.add_argument("--season-length", type=_count, metavar="N", help="the lag of MASE")
    _switch(parser, "--gaussian", "take the forecasts as normal distributions")
    _switch(parser, "--by-series", "scores for each series")
    _output(parser)
    _raw_ids(parser)
    _reader(parser)


def _dataset(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=NAMES, metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--part", choices=PARTS, default="train", help="(default: train)")
    _output(parser)


def _learn_priors(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_DATA)
    _output(parser, "the TOML file to write, for --config", required=True)
    group = _series(parser, "paper")
    group.add_argument("--steps", type=_count, metavar="N", help="ADVI and MCMC passes (default: 2000)")
    group.add_argument("--seed", type=int, metavar="N", help="the seed of its random draws")
    _reader(parser)
    _hardware(parser)


def _config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="NAME", help="auto, auto-1, paper, no-priors or a TOML file")


# A sub-command's flags, the function in this package that runs it, and what it is for.
_COMMANDS = {
    "forecast": (_forecast, "forecasting.forecast", "forecast every series of a file"),
    "predict": (_predict, "forecasting.predict", "forecast from a saved model"),
    "update": (_update, "forecasting.update", "add new or corrected rows and new series to a saved model"),
    "backtest": (_backtest, "scoring.backtest", "score forecasts from past cutoffs, beside seasonal naive"),
    "evaluate": (_evaluate, "scoring.evaluate", "score forecasts against what happened"),
    "dataset": (_dataset, "resources.dataset", "write the M1, M3 or Tourism data"),
    "learn-priors": (_learn_priors, "resources.learn_priors", "learn a config's priors from a collection"),
    "config": (_config, "resources.config", "print a preset as TOML, to start your own from"),
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="gpts",
        description="Forecast large collections of time series with Gaussian processes, without tuning.",
        epilog="example: gpts forecast sales.csv --horizon 18 --level 80 95 --output forecast.csv",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gpts {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (add_flags, run, purpose) in _COMMANDS.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)
        command.add_argument("--quiet", "-q", action="store_true", help="say nothing but warnings and errors")
        command.set_defaults(run=run)
        add_flags(command)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        commands.choices[args.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    return args
