"""Parquet files, and folders of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs
import pyarrow.parquet as pq

from gpts.errors import InputError
from gpts.io.expanding import MAX_BYTES, check_size
from gpts.io.sheet import Sheet

MAGIC = b"PAR1"
MAX_CELLS = 2_000_000_000


def is_parquet(path: Path) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return os.path.isdir(path)
    with path.open("rb") as file:
        return file.read(4) == MAGIC


def open_parquet(path: str | os.PathLike[str]) -> ds.Dataset:
    """A local file or folder as a dataset. Keys in folder names (unique_id=007) are columns of text."""
    _register_periods()
    root = Path(path).expanduser().absolute()
    files = [root]
    if root.is_dir():
        inside = (file.relative_to(root) for file in sorted(root.rglob("*")) if file.is_file())
        visible = (root / file for file in inside if not any(part[0] in "._" for part in file.parts))
        files = [file for file in visible if file.suffix in (".parquet", ".pq") or is_parquet(file)]
        if not files:
            raise InputError("the folder holds no Parquet files")
    keys = [part.partition("=")[0] for part in files[0].relative_to(root).parts[:-1] if "=" in part]
    with undamaged(OSError):
        # One file may hold as integers what another holds as floats.
        schemas = [pq.read_schema(file).remove_metadata() for file in files]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        folders = pa.schema([(key, pa.string()) for key in keys if key not in schema.names])
        return ds.dataset(
            [str(file) for file in files],
            schema=pa.schema([*schema, *folders]),
            format="parquet",
            filesystem=pyarrow.fs.LocalFileSystem(),
            partitioning=ds.partitioning(folders, flavor="hive"),
            partition_base_dir=str(root),
        )


def read_parquet(source: Path | bytes) -> Sheet:
    _register_periods()
    with undamaged(OSError):
        if isinstance(source, bytes):
            file = pq.ParquetFile(pa.BufferReader(source))
            _check_size([file.metadata])
            table = file.read()
        else:
            dataset = open_parquet(source)
            _check_size([fragment.metadata for fragment in dataset.get_fragments()])
            table = dataset.to_table()
    if len(table) == 0:
        raise InputError("the file has no rows of data")
    return Sheet(table, pd.RangeIndex(1, len(table) + 1), exact=True)


def _check_size(files: list[pq.FileMetaData]) -> None:
    if sum(file.num_rows * file.num_columns for file in files) > MAX_CELLS:
        raise InputError(
            f"the table has more than {MAX_CELLS:,} cells, too many to read at once; use --stream"
        )
    check_expansion(files)


def check_expansion(files: list[pq.FileMetaData], share: float = 1) -> None:
    """Hold the `share` of the rows that is read at once to the limit on compressed files."""
    groups = [file.row_group(i) for file in files for i in range(file.num_row_groups)]
    if share * (expanded := sum(group.total_byte_size for group in groups)) > MAX_BYTES:
        chunks = (group.column(i) for group in groups for i in range(group.num_columns))
        check_size(expanded, sum(chunk.total_compressed_size for chunk in chunks))


def _register_periods() -> None:
    # pandas teaches Arrow its period type on first use. Until then, periods would read as bare integers.
    pa.array(pd.array([], dtype="period[D]"))


@contextmanager
def undamaged(*others: type[Exception]) -> Iterator[None]:
    """Blame the file for Arrow's errors, and for these ``others``."""
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, *others) as error:
        raise InputError(f"not readable as Parquet ({' '.join(str(error).split())[:200]})") from error
