"""Warnings to the caller, and the wording that messages share."""

import inspect
import warnings
from collections.abc import Iterable

from gpts.errors import GptsWarning


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "gpts":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GptsWarning, stacklevel=level)


def listed(names: Iterable[object], shown: int = 10) -> str:
    """The first few distinct names, quoted, and how many more there are."""
    distinct = list(dict.fromkeys(map(str, names)))
    more = len(distinct) - shown
    return ", ".join(repr(name[:60]) for name in distinct[:shown]) + f" and {more:,} more" * (more > 0)


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def spelled_option(option: str) -> str:
    """An option as Python and the command name it."""
    return f"{option}= ({flag(option)})"
