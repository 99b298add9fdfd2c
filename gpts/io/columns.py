"""Questions about the columns of an Arrow table, whether they hold text or typed values."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.keys import group_codes
from gpts.errors import InputError
from gpts.io.cells import Kind, kinds, prevailing, trim


def is_text(column: pa.ChunkedArray) -> bool:
    return str(column.type) in ("string", "large_string", "string_view")


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A dictionary's values in place of its codes, and text of one type."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.cast(pa.string()) if is_text(column) else column


def end_to_end(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Columns of text as one, in few chunks: Arrow compiles a pattern anew for each chunk."""
    text = pa.chunked_array([chunk for column in columns for chunk in column.chunks], pa.string())
    return text if len(text) > 50_000 * text.num_chunks else pa.table([text], ["text"]).combine_chunks()[0]


def column_kinds(table: pa.Table) -> list[Kind]:
    """The Kind of each column, from rows spread over the table."""
    count = min(len(table), max(20, min(1000, 100_000 // max(1, table.num_columns))))
    starts = np.linspace(0, len(table), 10, endpoint=False).astype(int)
    if count < len(table):  # slices, since `take` would first join each column's chunks
        table = pa.concat_tables([table.slice(start, count // 10) for start in starts])
    columns = [decoded(column) for column in table.columns]
    found = kinds(end_to_end([column for column in columns if is_text(column)]))
    texts = iter(found.reshape(-1, len(table)) if len(table) else ())
    return [
        (prevailing(next(texts)) if len(table) else Kind.TEXT) if is_text(column) else _of_type(column.type)
        for column in columns
    ]


def _of_type(kind: pa.DataType) -> Kind:
    types = pa.types
    if types.is_timestamp(kind) or types.is_date(kind) or "pandas.period" in str(kind):
        return Kind.DATE
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return Kind.NUMBER
    return Kind.CLOCK if types.is_time(kind) else Kind.EMPTY if types.is_null(kind) else Kind.TEXT


def distinct_text(column: pa.ChunkedArray, *, exact: bool = False) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the text of each code, trimmed unless `exact`. Two codes may share a text."""
    if len(column) == 0:
        return np.zeros(0, int), pa.array([], pa.string())
    if isinstance(column.type, pa.BaseExtensionType):  # periods and UUIDs
        codes, values = pd.factorize(column.to_pandas(), use_na_sentinel=False)
        return codes, pa.array(values.map(str).where(values.notna(), "").to_numpy(object), pa.string())
    try:
        encoded = pc.dictionary_encode(decoded(column), null_encoding="encode").combine_chunks()
        text = encoded.dictionary.cast(pa.string()).fill_null("")
        return np.asarray(encoded.indices), text if exact else trim(text)
    except pa.ArrowException as error:
        raise InputError(f"a column of type {column.type} cannot hold ids or times") from error


def count_groups(codes: Sequence[np.ndarray]) -> int:
    return int(group_codes(codes).max(initial=-1)) + 1 if codes else 1


def joined(
    columns: Sequence[pa.ChunkedArray], join: Callable[[list[pa.Array]], pa.Array], exact: bool
) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the joined text of each distinct combination of these columns."""
    encoded = [distinct_text(column, exact=exact) for column in columns]
    if len(encoded) == 1:
        return encoded[0][0], join([encoded[0][1]])
    groups = group_codes([codes for codes, _ in encoded])
    example = np.empty(groups.max() + 1, np.int64)
    example[groups] = np.arange(len(groups))
    return groups, join([text.take(codes[example]) for codes, text in encoded])
