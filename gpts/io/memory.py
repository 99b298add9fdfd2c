"""A frame that is already in memory, as the table of a file."""

from typing import Any

import pandas as pd
import pyarrow as pa

from gpts.data.frames import is_array, plain_columns, to_pandas
from gpts.errors import InputError
from gpts.io.sheet import Sheet


def read_frame(data: Any) -> Sheet:
    """The index becomes columns, unless it only numbers the rows."""
    if isinstance(data, pd.Series):
        data = data.to_frame("y" if data.name is None else data.name)
    if is_array(data):
        raise InputError("an array has no columns to find roles in: give it to forecast or fit as it is")
    frame = to_pandas(data, plain_columns(data))
    if len(frame) == 0:
        raise InputError("the frame has no rows")
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    columns = [
        (f"level_{i}" * (len(levels) > 1) if level.name is None else level.name, level.to_series())
        for i, level in enumerate(levels)
        if level.name not in frame.columns and (level.name is not None or level.dtype.kind not in "iu")
    ]
    columns += frame.items()
    table = pa.table([_to_arrow(cells) for _, cells in columns], [_header(name) for name, _ in columns])
    return Sheet(table, pd.RangeIndex(len(frame)), exact=True)


def _header(name: Any) -> str:
    if isinstance(name, tuple):
        return "/".join(filter(None, map(_header, name)))
    return str(name).removesuffix(" 00:00:00")


def _to_arrow(cells: pd.Series) -> pa.Array:
    """Mixed or unusual cells become text, as a file would have them."""
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return pa.array(list(map(str, cells)), pa.string(), mask=cells.isna().to_numpy())
