"""Frames to CSV or Parquet, whole or piece by piece, and always atomically."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gpts.errors import InputError
from gpts.io import atomic
from gpts.io.cells import protect

Target = str | os.PathLike[str] | None

_SEPARATORS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t"}
_COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zip")
_ROWS_AT_ONCE = 50_000


class Writer(Protocol):
    def write(self, frame: pd.DataFrame) -> None:
        """Append the frame's rows. Every frame must have the columns of the first."""


def check_writable(target: Target) -> None:
    """Raise an InputError now if `write` would refuse the target's suffix or could not create it."""
    if target is not None and target != "-":
        atomic.check_writable(target)
        _format(target)


def write(frame: pd.DataFrame, target: Target, *, raw_ids: bool = False) -> None:
    """Write a frame as [CSV, TSV or Parquet](files.md#writing), atomically.

    Args:
        frame: A pandas frame.
        target: A path, whose suffix gives the format and any compression. `None` or `"-"` is CSV on
            standard output.
        raw_ids: Write ids as they are. Otherwise, in text, those that a spreadsheet would run as formulas
            get a leading apostrophe, which `read` takes off again.

    Examples:
        >>> df = gpts.dataset("m1-yearly")
        >>> gpts.data.write(df, "m1.csv.gz")
        >>> gpts.read("m1.csv.gz").shape == df.shape
        True
    """
    with writer(target, raw_ids=raw_ids) as out:
        out.write(frame)


@contextmanager
def writer(target: Target, *, raw_ids: bool = False) -> Iterator[Writer]:
    """`write`, a frame at a time. The target is replaced only if the block ends without an exception."""
    if target is None or target == "-":
        sys.stdout.flush()
        yield _TextWriter(_StandardOutput(), ",", raw_ids)
        return
    sep, compression = _format(target)
    with ExitStack() as stack:
        file = stack.enter_context(stack.enter_context(atomic.replacing(target)).open("wb"))
        if sep is None:
            out = _ParquetWriter(file)
            stack.callback(out.close)
            yield out
        else:
            yield _TextWriter(_compressing(file, compression, Path(target).stem, stack), sep, raw_ids)


def _format(target: str | os.PathLike[str]) -> tuple[str | None, str]:
    """The separator, which is None for Parquet, and the suffix of the compression."""
    name = Path(Path(target).name.lower())
    if name.suffix in (".parquet", ".pq"):
        return None, ""
    compression = name.suffix if name.suffix in _COMPRESSIONS else ""
    suffix = Path(name.stem).suffix if compression else name.suffix
    if suffix not in _SEPARATORS and not atomic.is_stream(target):
        raise InputError(
            f"cannot write {target}: the name must end in .csv, .tsv or .parquet "
            f"({', '.join(_COMPRESSIONS)} may follow .csv and .tsv)"
        )
    return _SEPARATORS.get(suffix, ","), compression


def _compressing(file: Any, compression: str, name: str, stack: ExitStack) -> Any:
    if compression == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED))
        return stack.enter_context(archive.open(name, "w", force_zip64=True))
    openers: dict[str, Any] = {
        ".gz": lambda: gzip.GzipFile("", "wb", 6, file, mtime=0),
        ".bz2": lambda: bz2.BZ2File(file, "wb"),
        ".xz": lambda: lzma.LZMAFile(file, "wb", preset=1),  # noqa: SIM115
        ".zst": lambda: pa.CompressedOutputStream(file, "zstd"),
    }
    return stack.enter_context(openers[compression]()) if compression else file


class _StandardOutput:
    def write(self, data: bytes) -> None:
        if hasattr(sys.stdout, "buffer"):
            sys.stdout.buffer.write(data)
        else:  # a notebook, or redirect_stdout
            sys.stdout.write(data.decode())
        sys.stdout.flush()


class _ParquetWriter:
    def __init__(self, file: io.BufferedWriter) -> None:
        self.file = file
        self.out: pq.ParquetWriter | None = None

    def write(self, frame: pd.DataFrame) -> None:
        table = pa.Table.from_pandas(frame, preserve_index=False)
        if self.out is None:
            # A later frame may have more categories than the first one's codes can count.
            fields = [
                field.with_type(pa.dictionary(pa.int32(), field.type.value_type))
                if pa.types.is_dictionary(field.type)
                else field
                for field in table.schema
            ]
            self.out = pq.ParquetWriter(self.file, pa.schema(fields, table.schema.metadata))
        self.out.write_table(table.cast(self.out.schema))

    def close(self) -> None:
        (self.out or pq.ParquetWriter(self.file, pa.schema([]))).close()


class _TextWriter:
    def __init__(self, file: Any, sep: str, raw: bool) -> None:
        self.file, self.sep, self.raw = file, sep, raw
        self.names: list[str] | None = None
        self.timed: set[str] = set()  # columns that have needed a time of day

    def write(self, frame: pd.DataFrame) -> None:
        names = [str(name) for name in frame.columns]
        if self.names is None:
            self.names = names
            self.file.write(
                (self.sep.join(self._cells(pa.array(names, pa.string())).to_pylist()) + "\n").encode()
            )
        if names != self.names:
            raise ValueError(f"the columns changed from {self.names} to {names}")
        columns = [self._column(name, frame.iloc[:, i]) for i, name in enumerate(names)]

        def spell(start: int) -> pa.Buffer:
            cells = [column[start : start + _ROWS_AT_ONCE].cast(pa.string()) for column in columns]
            lines = pc.binary_join_element_wise(*cells, self.sep, null_handling="replace")
            return pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()

        # Spelling floats takes most of the time, and Arrow does it without the GIL.
        starts, threads = range(0, len(frame), _ROWS_AT_ONCE), min(pa.cpu_count(), 8)
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, len(starts), threads):
                for block in pool.map(spell, starts[first : first + threads]):
                    self.file.write(block.to_pybytes() + b"\n")

    def _column(self, name: str, column: pd.Series) -> pa.Array:
        """An array that casts to the column's cells. Text and times are spelled once for each value."""
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            return pa.array(column.to_numpy(), from_pandas=True)
        codes, values = pd.factorize(column)
        if isinstance(values, pd.DatetimeIndex):
            if values.tz is not None or not values.is_normalized:
                self.timed.add(name)
            text = values.astype(str)
            if name in self.timed and values.tz is None and values.is_normalized:
                text = text + " 00:00:00"
        else:
            text = values.astype(str)
        cells = pa.array(text.to_numpy(object), pa.string())
        cells = cells if values.dtype.kind in "iufM" else self._cells(cells)
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), cells)

    def _cells(self, text: pa.Array) -> pa.Array:
        text = text if self.raw else protect(text)
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        # Any usual separator is quoted, since a spreadsheet may split on another than ours.
        return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]'), quoted, text)
