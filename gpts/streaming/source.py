"""Parquet that is too large to hold: read in batches, and split into parts of whole series.

A part is a range of ids, whose bounds are quantiles of a random sample of the rows, as in a sample sort. So
parts are of about one size however the rows are ordered, and their results, end to end, are sorted by id.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from gpts.data.keys import group_codes
from gpts.errors import InputError
from gpts.io import Roles, find_roles, open_parquet
from gpts.io.columns import decoded, distinct_text
from gpts.io.missing import Codes
from gpts.io.parquet import check_expansion, undamaged
from gpts.io.reading import naming
from gpts.io.reshaping import read_ids, to_long
from gpts.io.sheet import Sheet

BATCH_ROWS = 500_000
_SAMPLE_ROWS = 200_000
_RUN = 200  # roles are judged by neighbouring rows, so their sample comes in runs of this length
_ROW = "\0row"  # the column of row numbers, for messages
_ROLE_OPTIONS = ("id_col", "time_col", "target_col", "regressors", "country_col", "layout")


@contextmanager
def _naming(name: str) -> Iterator[None]:
    with naming(name), undamaged():
        yield


def count_rows(path: str) -> int:
    with _naming(path):
        return open_parquet(path).count_rows()


def _file_batches(dataset: ds.Dataset, schema: pa.Schema) -> Iterator[pa.Table]:
    # Not Dataset.to_batches, which reads ahead of a slow consumer by many row groups.
    for fragment in dataset.get_fragments():
        keys = ds.get_partition_keys(fragment.partition_expression)
        try:
            with pq.ParquetFile(fragment.path, buffer_size=1 << 20, pre_buffer=False) as file:
                check_expansion([file.metadata], BATCH_ROWS / max(BATCH_ROWS, file.metadata.num_rows))
                stored = [name for name in schema.names if name in file.schema_arrow.names]
                for batch in file.iter_batches(BATCH_ROWS // 4, columns=stored, use_threads=False):
                    columns = [
                        batch[field.name].cast(field.type)
                        if field.name in stored
                        else pa.repeat(pa.scalar(keys.get(field.name), field.type), len(batch))
                        for field in schema
                    ]
                    yield pa.table(columns, schema=schema)
        except OSError as error:
            raise InputError(f"{Path(fragment.path).name} is not readable as Parquet ({error})") from error


def _batches(data: ds.Dataset | pa.Table, names: Iterable[str]) -> Iterator[pa.Table]:
    """The named columns and the rows' numbers, about BATCH_ROWS at a time however small the files are."""
    schema = pa.schema([data.schema.field(name) for name in dict.fromkeys(names)])
    pieces = [data.select(schema.names)] if isinstance(data, pa.Table) else _file_batches(data, schema)
    held: list[pa.Table] = []
    start = end = 0

    def joined() -> pa.Table:
        table = pa.concat_tables(held)
        columns = [*map(decoded, table.columns), np.arange(start, end) + 1]
        return pa.table(columns, [*schema.names, _ROW]).combine_chunks()

    for piece in pieces:
        held.append(piece)
        end += len(piece)
        if end - start >= BATCH_ROWS:
            yield joined()
            held, start = [], end
    if end > start:
        yield joined()


def _sheet(table: pa.Table) -> Sheet:
    return Sheet(table.drop_columns(_ROW), pd.Index(table[_ROW].to_numpy()), exact=True)


def _samples(data: ds.Dataset | pa.Table, rows: int) -> tuple[pa.Table, pa.Table]:
    """Runs of rows, and single rows, from all over the data. Each is all of it, if it is small."""
    if rows == 0:
        raise InputError("the file has no rows of data")
    if len(set(data.schema.names)) < len(data.schema.names):
        raise InputError("two columns have the same name; rename one")
    random, share = np.random.default_rng(0), min(_SAMPLE_ROWS / rows, 1)
    runs, singles = [], []
    for batch in _batches(data, data.schema.names):
        chosen = random.random(len(batch) // _RUN + 1) < share
        runs.append(batch.take(np.flatnonzero(np.repeat(chosen, _RUN)[: len(batch)])))
        singles.append(batch.take(np.flatnonzero(random.random(len(batch)) < share)))
    return pa.concat_tables(runs).combine_chunks(), pa.concat_tables(singles).combine_chunks()


@dataclass(frozen=True)
class Source:
    """A long table, with its columns' roles."""

    name: str
    data: ds.Dataset | pa.Table
    rows: int
    roles: Roles
    options: Mapping[str, Any]  # of `gpts.read`
    sample: pa.Table

    @classmethod
    def survey(cls, path: str, options: Mapping[str, Any]) -> Self:
        """Read the Parquet file or folder once, to find its roles and sample its ids."""
        with _naming(path):
            data = open_parquet(path)
            runs, singles = _samples(data, rows := data.count_rows())
            given = {name: options[name] for name in _ROLE_OPTIONS if name in options}
            roles = find_roles(Codes.of(options.get("na_values")).hide(runs.drop_columns(_ROW)), **given)
            return cls(path, data, rows, roles, options, singles)._trimmed()

    def survey_future(self, name: str, frame: pd.DataFrame | None, regressors: Sequence[str]) -> Self:
        """Some regressors' future values: the frame that was read from ``name``, or else its Parquet."""
        with _naming(name):
            data = open_parquet(name) if frame is None else pa.Table.from_pandas(frame, preserve_index=False)
            runs, singles = _samples(data, rows := data.count_rows() if frame is None else len(frame))
            own = {"id_col": self.roles.ids, "time_col": self.roles.times}
            given: dict[str, Any] = {k: v for k, v in own.items() if set(v) <= set(data.schema.names)}
            given["categorical"] = [name for name in regressors if name in self.roles.categorical]
            found = find_roles(runs.drop_columns(_ROW), regressors=regressors, keyed=True, **given)
            if not found.ids:
                raise InputError("a stream needs the future values of each series, with a column of ids")
            roles = replace(found, values=())
            return type(self)(name, data, rows, roles, self.options, singles)._trimmed()

    def _trimmed(self) -> Self:
        return replace(self, sample=self.sample.select([*self.roles.columns, _ROW]))

    def digest(self) -> str:
        """A hash of the content, and of the files' places in their folder."""
        digest = hashlib.sha256()
        if isinstance(self.data, pa.Table):
            digest.update(pd.util.hash_pandas_object(self.data.to_pandas()).to_numpy().tobytes())
            return digest.hexdigest()
        for path in self.data.files:
            digest.update(os.fsencode(os.path.relpath(path, Path(self.name).expanduser())))
            with open(path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def _keys(self, table: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, and the codes' ids."""
        ids = read_ids(_sheet(table), self.roles.ids)
        return ids.codes, ids.categories.to_numpy(object)

    def bounds(self, count: int) -> list[str]:
        """The first id of each part but the first, for at most ``count`` parts. None will be empty."""
        with _naming(self.name):
            codes, keys = self._keys(self.sample)
        ordered = np.sort(keys[codes])
        count = min(count, len(ordered))
        return sorted(set(ordered[np.arange(1, count) * len(ordered) // count]) - {ordered[0]})

    def split(self, bounds: list[str], paths: Mapping[int, Path], advance: Callable[[int], Any]) -> None:
        """Append the rows of these parts to their files, keeping their order. One file is open at a time."""
        edges, written = np.array(bounds, object), set()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with _naming(self.name):
            for batch in _batches(self.data, self.roles.columns):
                codes, keys = self._keys(batch)
                part = np.searchsorted(edges, keys, side="right")[codes]
                grouped, sizes = batch.take(np.argsort(part, kind="stable")), np.bincount(part)
                starts = np.cumsum(sizes) - sizes
                for number in paths.keys() & np.flatnonzero(sizes).tolist():
                    written.add(path := paths[number])
                    with (
                        path.open("ab") as file,
                        pa.ipc.new_stream(file, batch.schema, options=options) as out,
                    ):
                        out.write_table(grouped.slice(starts[number], sizes[number]))
                advance(len(batch))
        for path in written:
            with path.open("rb+") as synced:
                os.fsync(synced.fileno())

    def load(self, path: Path) -> pd.DataFrame:
        """A part that `split` wrote, as `gpts.read` would give it."""
        pieces = []
        with pa.OSFile(str(path)) as file:
            while file.tell() < file.size():
                pieces.append(pa.ipc.open_stream(file).read_all())
        return self._frame(pa.concat_tables(pieces))

    def times(self) -> Iterator[pd.Series]:
        """The times of all rows, a batch at a time."""
        return (self._frame(batch)["ds"] for batch in _batches(self.data, self.roles.columns))

    def _frame(self, table: pa.Table) -> pd.DataFrame:
        with _naming(self.name):
            sheet = _sheet(pa.concat_tables([table, self._witnesses(table)]).combine_chunks())
            sheet.missing = Codes.of(self.options.get("na_values"))
            options = {name: self.options.get(name) for name in ("decimal", "dayfirst")}
            return to_long(sheet, self.roles, **options).iloc[: len(table)]

    def _witnesses(self, part: pa.Table) -> pa.Table:
        """Rows of other parts, one for each time, so that every part reads 01/02/2020 or 1960 alike."""
        times = [self.sample[name] for name in self.roles.times]
        if all(pa.types.is_temporal(column.type) for column in times):
            return self.sample.slice(0, 0)
        first = np.unique(group_codes([distinct_text(column)[0] for column in times]), return_index=True)[1]
        chosen = self.sample.take(first)
        return chosen.filter(pc.invert(pc.is_in(chosen[_ROW], part[_ROW].combine_chunks())))
