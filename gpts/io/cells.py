"""What a cell of text holds, and the guard that keeps text from running as a formula."""

import enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.dates import spelled_as_dates

_WORDS = ["na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "#n/a", "#na", "<na>", "\\n"]
_WORDS += ["nd", "n.d.", "n/d", "nc", "np", "n.p.", "n.v.", "k.a.", "(na)", "(x)", "[x]", "[c]", "[z]", "#nv"]
_SIGNS = ["", "?", "–", "—", "…", ":", "/", *(sign * count for sign in "-.*" for count in range(1, 13))]
UNSAVED = "#unsaved!"  # stands for a workbook's formula that has no result
MISSING = pa.array([*_SIGNS, *_WORDS, UNSAVED])
# What statistics offices put after a number: provisional, revised, estimated, a break. Never k or m.
FLAG = r"(?:\pZ+(?:[bcdefprsuz]{1,3}|[bdep]?i|n|[EPR])|\pZ*(?:\([a-zA-Z]\)|\[[a-zA-Z]\]|[*†‡#]{1,3}))"
YEAR = r"(?i)^\s*(fy ?)?(1[6-9]|2[01])\d\d(\.0+)?\s*$"
PERIOD = r"\s*(1[6-9]|2[01])\d\d(\d{0,4}|\.\d+)\s*$"  # a time that passes for a number
BOOLEAN = r"(?i)^\s*(true|false|yes|no|)\s*$"
CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|kr\.?|zł|Kč)"
_NUMBER = (
    rf"^[-+−–(' ]*{CURRENCY}?[-−\pZ]*(?:[.,]?\d[\d.,'’\pZ]*(?:[eE][-+]?\d+)?|(?i:inf|infinity))"
    rf"(?:%|{CURRENCY})?[-)]?{FLAG}?$"
)
_FORMULA = r"(?:\s*[-=+@＝＋－＠]|[\t\r])"


class Kind(enum.IntEnum):
    EMPTY = 0
    TEXT = 1
    CLOCK = 2
    NUMBER = 3
    DATE = 4


def trim(text: pa.Array) -> pa.Array:
    """Without surrounding white space, visible or not."""
    return pc.utf8_trim(text, " \t\r\n\xa0\u2009\u202f\u3000\u200b\ufeff")


def whole(text: pa.Array) -> pa.Array:
    """2021.0 as 2021."""
    return pc.replace_substring_regex(text, r"^(\d+)\.0+$", r"\1")


def is_written(text: pa.Array) -> np.ndarray:
    return np.asarray(pc.not_equal(trim(text), ""))


def is_missing(text: pa.Array) -> pa.Array:
    return pc.is_in(pc.ascii_lower(text), MISSING)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern))


def kinds(text: pa.Array) -> np.ndarray:
    """The Kind of each cell. Anything that passes for a plain number, as 1960 does, is a NUMBER."""
    text = trim(text.fill_null(""))
    tests = {
        Kind.EMPTY: np.asarray(is_missing(text)) | matches(text, rf"^:{FLAG}$"),
        Kind.DATE: spelled_as_dates(text) & ~matches(text, r"^\d*[.,]?\d*$|^\d{1,3}[. ]\d{3}"),
        Kind.CLOCK: matches(text, r"(?i)^\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?$"),
        Kind.NUMBER: matches(text, _NUMBER),
    }
    return np.select(list(tests.values()), list(tests), Kind.TEXT)


def prevailing(found: np.ndarray) -> Kind:
    """The Kind of a column. Half will do for numbers and dates, so that a slip is reported, not hidden."""
    counts = np.bincount(found, minlength=len(Kind))
    counts[Kind.EMPTY] = 0
    return Kind(len(Kind) - 1 - int(np.argmax(counts[::-1]))) if counts.any() else Kind.EMPTY


def protect(text: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run, or that `restore` would shorten."""
    return pc.replace_substring_regex(text, rf"^('*{_FORMULA})", r"'\1", max_replacements=1)


def restore(text: pa.Array) -> pa.Array:
    """Undo `protect`, and a spreadsheet's own way to keep zeros, ="007"."""
    text = pc.replace_substring_regex(text, r'^="(\d+)"$', r"\1")
    return pc.replace_substring_regex(text, rf"^'('*{_FORMULA})", r"\1", max_replacements=1)
