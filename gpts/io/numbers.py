"""Text to float64, exactly, whatever the decimal mark and the thousands separator."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpts.errors import InputError
from gpts.io.cells import CURRENCY, FLAG, is_missing, matches, trim

_GRAMMAR = (
    r"^[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})(?:{mark}\d*)?|{mark}\d+)"
    r"(?:[eE][-+]?\d+)?$"
)
_VALID = {".": _GRAMMAR.format(group=",", mark=r"\."), ",": _GRAMMAR.format(group=r"\.", mark=",")}
_ORNAMENTS = (  # what has to be present, what is replaced, and by what
    (r"^'", r"^'", ""),
    (r"[−–]", r"[−–]", "-"),
    (r"[^-+\d.,]", rf"^([-+(]?){CURRENCY}\pZ*([-(]?[\d.,])", r"\1\2"),
    (r"[^-+\d.,]", rf"(\d)\pZ*(?:%|{CURRENCY})(\)?)$", r"\1\2"),
    (r"[)-]$", r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2"),
    *[(r"['’\pZ]", r"(\d)['’\pZ](\d{3})\b", r"\1\2")] * 2,  # twice, as matches cannot overlap
)
_NO_NUMBER = "is not a finite number; correct it, or name it as missing with na_values= (--na-values)"

Place = Callable[[int], str]


def flags_as_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Spell true/false and yes/no as 1 and 0."""
    words = pa.array(["false", "no", "true", "yes"])
    found = pc.index_in(pc.ascii_lower(trim(text)), words)
    return pc.coalesce(pa.array(["0", "0", "1", "1"]).take(found), text)


def parse_numbers(
    text: pa.ChunkedArray, place: Place, *, decimal: str | None, sep: str | None
) -> tuple[np.ndarray, str]:
    """The values, NaN where missing, and the decimal mark. `place` says where a position is in the file."""
    if decimal == "." or (decimal is None and (sep in (",", None) or _shows_point(text))):
        with suppress(pa.ArrowInvalid):
            parts = [_plain(chunk) for chunk in text.chunks]
            return finite(np.concatenate([np.zeros(0), *parts]), place, text), "."
    clean = _blanked(text)
    if pc.any(pc.match_substring_regex(clean, r"[^-+\d.,eE]|[-e]$")).as_py():
        grades = "A-E" * matches(clean.fill_null(""), r"\d[ACDE]$").any().item()  # B alone may be billions
        clean = _blanked(pc.replace_substring_regex(clean, rf"([\d%:])(?:{FLAG}|[epr{grades}])$", r"\1"))
        for sign, pattern, replacement in _ORNAMENTS:
            if pc.any(pc.match_substring_regex(clean, sign)).as_py():
                clean = pc.replace_substring_regex(clean, pattern, replacement)
    filled = clean.fill_null("0")
    valid = {mark: matches(filled, pattern) for mark, pattern in _VALID.items()}
    _refuse(~(valid["."] | valid[","]), place, text, _NO_NUMBER)
    if decimal is None and (valid["."] == valid[","]).all():
        decimal = _settle(clean, place, sep)
    decimal = decimal or max(valid, key=lambda mark: valid[mark].sum())
    _refuse(~valid[decimal], place, text, f"is not a number with the decimal mark '{decimal}'")
    clean = pc.replace_substring(clean, "," if decimal == "." else ".", "")
    return finite(_cast(pc.replace_substring(clean, ",", ".")), place, text), decimal


def finite(values: np.ndarray, place: Place, written: pa.ChunkedArray) -> np.ndarray:
    _refuse(np.isinf(values), place, written, _NO_NUMBER)
    return values


def _cast(text: pa.ChunkedArray) -> np.ndarray:
    return np.asarray(text.cast(pa.float64()))


def _blanked(text: pa.ChunkedArray) -> pa.ChunkedArray:
    clean = trim(text)
    return pc.if_else(is_missing(clean), None, clean)


def _plain(chunk: pa.Array) -> np.ndarray:
    """Numbers as programs write them. Markers of missing values are looked for only where need be."""
    with suppress(pa.ArrowInvalid):
        _cast(chunk[:1000])  # failing is slow, so fail on a few
        return _cast(chunk)
    clean = _blanked(chunk)
    _cast(clean[:1000])
    return _cast(clean)


def _shows_point(text: pa.ChunkedArray) -> bool:
    head = text.slice(0, 1000).fill_null("")
    return bool((matches(head, _VALID["."]) & ~matches(head, _VALID[","])).any())


def _settle(clean: pa.ChunkedArray, place: Place, sep: str | None) -> str:
    """The decimal mark where every value, as 1,234 does, reads both ways."""
    point, comma = (matches(clean.fill_null(""), mark) for mark in (r"\.", ","))
    if not (point | comma).any():
        return "."
    # 987 beside 1.012 is a count that has passed a thousand.
    bare = clean.filter(~(point | comma)).drop_null()
    grouped = matches(bare, r"^-?\d{3}$").any() and matches(clean.drop_null(), r"^-?\d[.,]").any()
    if not comma.any() and sep != ";" and not grouped:
        return "."
    if not point.any() and (sep == "," or (sep != ";" and grouped)):
        return "."
    if not point.any() and sep == ";" and not grouped:
        return ","
    position = int(np.argmax(point | comma))
    raise InputError(
        f"{place(position)}: '{clean[position].as_py()}' could have a decimal mark or a thousands "
        "separator; say which with decimal='.' or ',' (--decimal)"
    )


def _refuse(bad: np.ndarray, place: Place, written: pa.ChunkedArray, reason: str) -> None:
    if bad.any():
        position = int(np.argmax(bad))
        raise InputError(f"{place(position)}: {str(written[position].as_py())[:60]!r} {reason}")
