"""Compressed data, expanded within a limit and without holding more than is plausible."""

import bz2
import copy
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

import pyarrow as pa

from gpts.errors import InputError

ZIP = b"PK\x03\x04"
MAX_BYTES = 1 << 30
MAX_RATIO = 50  # a larger file is read if it was at most this many times smaller
_CHUNK = 1 << 22
Opener = Callable[[bytes], IO[bytes] | io.BufferedIOBase]


def _xz(data: bytes, kind: int = lzma.FORMAT_XZ) -> lzma.LZMAFile:
    return lzma.LZMAFile(io.BytesIO(data), format=kind)


_OPENERS: dict[bytes, Opener] = {
    rb"\x1f\x8b": lambda data: gzip.GzipFile(fileobj=io.BytesIO(data)),
    rb"BZh\d(1AY&SY|\x17rE8P)": lambda data: bz2.BZ2File(io.BytesIO(data)),
    rb"\xfd7zXZ": _xz,
    rb"\x28\xb5\x2f\xfd": lambda data: pa.CompressedInputStream(pa.BufferReader(data), "zstd"),
}
# zipfile expands these without a limit. Its LZMA header differs from that of an .lzma file of unknown size.
_UNBOUNDED: dict[int, Opener] = {
    zipfile.ZIP_BZIP2: lambda data: bz2.BZ2File(io.BytesIO(data)),
    zipfile.ZIP_LZMA: lambda data: _xz(data[4:9] + b"\xff" * 8 + data[9:], lzma.FORMAT_ALONE),
}


def check_size(expanded: int, packed: int) -> None:
    if expanded > max(MAX_BYTES, MAX_RATIO * packed):
        raise InputError(
            f"the file expands to more than {MAX_BYTES / 2**30:g} GiB and to more than {MAX_RATIO} times its "
            "size, which is the limit; if it is meant to, save it as plain CSV"
        )


def expand(data: bytes) -> bytes:
    """The content of compressed data. A workbook, or anything else, stays as it is."""
    with _undamaged():
        for magic, opener in _OPENERS.items():
            if re.match(magic, data):
                return _measured(opener, data)
        if not data.startswith(ZIP):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
            if "[Content_Types].xml" in names:
                if any(entry.compress_type in _UNBOUNDED for entry in archive.infolist()):
                    raise InputError("a workbook cannot be compressed with bzip2 or LZMA; save it again")
                return data
            if len(names) != 1:
                raise InputError(f"the archive holds {len(names)} files ({', '.join(names[:5])}); unpack one")
        return b"".join(members(data, names[0]))


def members(data: bytes, only: str | None = None) -> Iterator[bytes]:
    """The content of a zip archive in chunks. A file that is larger than it says fails its checksum."""
    with _undamaged(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = [entry for entry in archive.infolist() if only in (None, entry.filename)]
        check_size(sum(entry.file_size for entry in entries), len(data))
        for entry in entries:
            if entry.compress_type in _UNBOUNDED:
                yield _bounded(archive, entry)
                continue
            with archive.open(entry) as file:
                yield from iter(lambda: file.read(_CHUNK), b"")


def _bounded(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """No more of a file than it says it has."""
    stored = copy.copy(entry)
    stored.compress_type, stored.file_size = zipfile.ZIP_STORED, entry.compress_size
    del stored.CRC
    with _UNBOUNDED[entry.compress_type](archive.read(stored)) as file:
        content = file.read(entry.file_size)
    if zlib.crc32(content) != entry.CRC:
        raise zipfile.BadZipFile(f"bad checksum of {entry.filename!r}")
    return content


def _measured(opener: Opener, data: bytes) -> bytes:
    """What expands unusually far is first only counted, and then read again."""
    chunks, size, room = [], 0, max(MAX_BYTES // 64, 10 * len(data))
    with opener(data) as file:
        while chunk := file.read(_CHUNK):
            size += len(chunk)
            check_size(size, len(data))
            if size <= room:
                chunks.append(chunk)
    if size <= room:
        return b"".join(chunks)
    chunks.clear()
    with opener(data) as file:
        return file.read(size)


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        lzma.LZMAError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"the compressed data is damaged or cut short ({error})") from error
