"""What the command says on standard error: one line at a time, with flags for Python's option names."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpts.errors import GptsWarning

# Tried in order at each place of a message. The first keeps quoted ids, columns and values as they are.
_WORDINGS = (
    (r"""(?<![\w=])('[^']*'|"[^"]*")""", r"\1"),
    (r"decimal='\.' or ',' \(--decimal\)", "--decimal . or --decimal ,"),
    (r"na_values=\S+ \((--na-values \S+)\)", r"\1"),
    (r"freq \(--freq\)", "--freq"),
    (r"season_length \(--season-length; ", "--season-length ("),
    (r"\b\w+=\w* \((--[\w-]+)\)", r"\1"),
    (r'duplicates="mean", "sum" or "last"', "--duplicates mean, sum or last"),
    (r'aggregate="sum" or "mean"', "--aggregate sum or mean"),
    (r"\b(freq|device|holidays|aggregate)=(?:'([^']*)'|(\d+))", r"--\1 \2\3"),
    (r"(?<=correct )freq\b", "--freq"),
    (r"holidays \(--holidays\)", "--holidays"),
    (r"\bskip_closed=True", "--skip-closed"),
    (r"^bounds must be .* not (.*)", r"--bounds must be a low and a higher number, or none, not \1"),
    (r"\bgaussian=True", "--gaussian"),
    (r"\bthe horizon h\b", "--horizon"),
    (r"\bh=(\d+)", r"--horizon \1"),
    (r"^(window|device)(?= must)", r"--\1"),
    (r"12 or \[24, 168\]", "12, or 24 168"),
    (r"\bn_windows\b", "--windows"),
    (
        r"(?<![\w/.-])(season|dense|step|n|id|time|target)_(length|window|size|jobs|col)(?![\w/.-])",
        r"--\1-\2",
    ),
    (r"there is no X_df: pass the future values in it", "there is no --future file: give the values in one"),
    (r"(?<![\w/.-])X_df(?![\w/.-])", "the --future file"),
    (r"pass it as train", "give it with --train"),
    (r"pass what happened as actual", "name a file of what happened after it"),
    (r", a TOML file or a gpts\.Config", " or a TOML file"),
    (r", or give the times a coarser unit with \.dt\.as_unit\('s'\)", ""),
)
_ANY = re.compile("|".join(f"(?P<w{i}>{pattern})" for i, (pattern, _) in enumerate(_WORDINGS)))
_SUMMARY = ". The summary lists every series"


def with_flags(message: str) -> str:
    """A message of the library, as a user of the command would put it."""

    def reword(found: re.Match[str]) -> str:
        pattern, wording = _WORDINGS[int(str(found.lastgroup)[1:])]
        own = re.compile(pattern).match(message, found.start())
        return own.expand(wording) if own else found[0]

    return _ANY.sub(reword, message)


def line(text: str) -> str:
    """One printable line. On a terminal it first wipes any progress bar."""
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.splitlines()))
    return "\r\x1b[K" * sys.stderr.isatty() + f"gpts: {printable}\n"


def say(text: str) -> None:
    sys.stderr.write(line(text))
    sys.stderr.flush()


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def reporting(*, quiet: bool, has_summary: bool) -> Iterator[None]:
    """Say each distinct warning once and, unless ``quiet``, what the library logs."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = with_flags(str(message))
        text = text.replace(_SUMMARY, ". --summary FILE lists every series" * has_summary)
        if text not in said:
            said.add(text)
            say(f"warning: {text}")

    log, notes = logging.getLogger("gpts"), _Notes()
    level, propagate = log.level, log.propagate
    log.addHandler(notes)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", GptsWarning)
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(notes)
        log.setLevel(level)
        log.propagate = propagate
