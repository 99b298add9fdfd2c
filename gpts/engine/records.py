"""Taking and merging rows of records: dataclasses and dictionaries of arrays with a row for each series."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Array = np.ndarray
Record = TypeVar("Record")


def take(record: Record, rows: Array | slice) -> Record:
    """Some rows of every array."""
    found: Any
    if isinstance(record, np.ndarray):
        found = record[rows]
    elif isinstance(record, dict):
        found = {key: take(item, rows) for key, item in record.items()}
    else:
        found = type(record)(**take(vars(record), rows))
    return found


def join(records: Sequence[Record]) -> Record:
    """The rows of some dataclasses of arrays, one below the other."""
    first, fields = records[0], zip(*(vars(record).values() for record in records), strict=True)
    return first if len(records) == 1 else type(first)(*map(np.concatenate, fields))


def lengths(record: Any) -> set[int]:
    """The numbers of rows that the arrays have."""
    if isinstance(record, np.ndarray):
        return {len(record)}
    return set().union(*map(lengths, (record if isinstance(record, dict) else vars(record)).values()))


def assemble(count: int, parts: Sequence[tuple[Array, Record]]) -> Record:
    """A record of ``count`` rows from parts, each with its rows. What no part gives is NaN, or 0 if whole.

    It may share arrays with the parts.
    """
    pieces: list[tuple[Array, Any]] = list(parts)
    sample = pieces[0][1]
    found: Any
    if len(pieces) == 1 and len(rows := pieces[0][0]) == count and (rows == np.arange(count)).all():
        found = sample
    elif isinstance(sample, np.ndarray):
        shape = [max(sizes) for sizes in zip(*(part.shape[1:] for _, part in pieces), strict=True)]
        found = np.full((count, *shape), np.nan if sample.dtype.kind == "f" else 0, sample.dtype)
        for rows, part in pieces:
            found[(rows, *map(slice, part.shape[1:]))] = part
    elif isinstance(sample, dict):
        keys = dict.fromkeys(key for _, part in pieces for key in part)
        found = {
            key: assemble(count, [(rows, part[key]) for rows, part in pieces if key in part]) for key in keys
        }
    else:
        found = type(sample)(**assemble(count, [(rows, vars(part)) for rows, part in pieces]))
    return found
