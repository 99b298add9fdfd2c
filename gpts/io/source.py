"""From a path or a stream to plain bytes: decompression and text encodings."""

import codecs
import os
import re
import sys
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from gpts.data.frames import is_array, is_frame
from gpts.data.notes import warn
from gpts.errors import InputError
from gpts.io.expanding import expand
from gpts.io.names import plain

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | pd.DataFrame

_MARKS = {  # UTF-32 first: its mark begins as UTF-16's does
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def is_in_memory(source: object) -> bool:
    return isinstance(source, pd.Series) or is_frame(source) or is_array(source)


def label(source: Source) -> str:
    """What messages call the source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return "the frame" if is_in_memory(source) else str(getattr(source, "name", "the input"))


def local_path(source: Source) -> Path | None:
    """The path that `source` names, or None for a stream."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    if re.match(r"[A-Za-z][\w+.-]+://", os.fspath(source)):
        raise InputError("only local files are read; download it first, or pipe it to standard input")
    if not os.fspath(source):
        raise InputError("the name of the file is empty")
    return Path(os.path.expanduser(source)).absolute()


def load(source: Source) -> bytes:
    """The whole content, decompressed. The content tells the compression, so pipes work too."""
    path = local_path(source)
    stream = getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else source
    if path is None and not hasattr(stream, "read"):
        raise InputError(f"expected a path, '-' or a binary file, not {type(source).__name__}")
    try:
        data = path.read_bytes() if path else stream.read()  # type: ignore[union-attr]
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from error
    if isinstance(data, str):
        return data.encode("utf-8-sig")
    return expand(data)


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8 without a byte-order mark, and the name of the encoding that it had."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if marked and encoding and not plain(encoding).startswith(plain(marked)):
        warn(f"encoding= (--encoding) has no effect, since a byte-order mark says that the text is {marked}")
    encoding = marked or encoding or _guess_encoding(data)
    try:
        if codecs.lookup(encoding).name == "utf-8" and b"\0" in data[:4096].rstrip(b"\0"):
            raise InputError("this is not CSV, TSV, JSON, Parquet, xlsx or .tsf; save it as one of them")
        if not (encoding == "utf-8" and data.isascii()):
            data = data.decode(encoding).lstrip("\ufeff").encode()
    except LookupError as error:
        raise InputError(f"encoding= (--encoding) is '{encoding}', which is no known encoding") from error
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"row {line} is not {encoding} text; correct it, or name the encoding with encoding= (--encoding)"
        ) from error
    return data, encoding


def _guess_encoding(data: bytes) -> str:
    head = data[:4096]
    if head.count(0) > len(head) / 5:  # digits and separators in UTF-16 are half zero bytes
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if data.isascii() or 0 in head:
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError:
        # Western text has lone accented letters. Runs of them mean damaged UTF-8, or another script in a
        # code page that the bytes do not tell; the failure as UTF-8 then names the row and the option.
        foreign = rb"[\x80-\x9f\xa1-\xff]{3}|[\xc2-\xc5][\x80-\x9f\xa1-\xbf]"
        return "utf-8" if re.search(foreign, data[:1_000_000]) else "cp1252"
    return "utf-8"
