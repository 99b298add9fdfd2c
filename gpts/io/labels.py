"""Labels that are written once, for the rows below them, as pivot tables and merged cells have them."""

import numpy as np
import pyarrow as pa

from gpts.io import names as known
from gpts.io.cells import YEAR, Kind, is_written, matches, trim
from gpts.io.columns import column_kinds, count_groups, distinct_text

_TOTAL = rf"(?i)\b({known.TOTALS})\b"


def fill_labels(table: pa.Table) -> tuple[pa.Table, np.ndarray] | None:
    """The table with such labels repeated, and the rows that are no subtotals or headings; or else None."""
    sparse = _sparse_columns(table)
    if not sparse:
        return None
    found, names = column_kinds(table), table.column_names
    keys: list[int] = []
    for i in range(sparse[-1] + 1, table.num_columns - 1):
        if found[i] in (Kind.NUMBER, Kind.EMPTY) and not (
            known.is_known(names[i]) or known.part_of(names[i])
        ):
            break
        keys.append(i)
    if not keys:
        return None
    filled, total = table, np.zeros(len(table), bool)
    for i in sparse:
        last = np.maximum.accumulate(np.where(is_written(table[i]), np.arange(len(table)), 0))
        filled = filled.set_column(i, names[i], table[i].take(last))
        total |= matches(table[i], _TOTAL)
    valued = np.any([is_written(column) for column in table.columns[keys[-1] + 1 :]], axis=0)
    keep = is_written(table[keys[0]]) | (valued & ~total)
    filled = filled.filter(keep)

    def groups(columns: list[int]) -> int:
        return count_groups([distinct_text(filled[i])[0] for i in columns])

    # A remark in the first column looks the same, but is not needed to tell the rows apart.
    named = all(known.is_known(names[i]) or matches(filled[i], YEAR).all() for i in sparse)
    return (filled, keep) if len(filled) and (named or groups(sparse + keys) > groups(keys)) else None


def _sparse_columns(table: pa.Table) -> list[int]:
    """Among the first columns, those that are often empty and never have one label twice in a row."""
    sparse = []
    for i, column in enumerate(table.columns[: min(4, table.num_columns - 2)]):
        head = np.array(trim(column[:1000]).to_pylist(), object)
        written = head != ""
        if (
            written[: i + 1].any()
            and written.mean() <= 0.6
            and not (written[1:] & (head[1:] == head[:-1])).any()
        ):
            sparse.append(i)
        elif sparse or not written.all():
            break
    return sparse
