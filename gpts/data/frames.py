"""Frames of other libraries to pandas and back, through narwhals."""

from collections.abc import Collection
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from gpts.errors import InputError


def is_array(data: Any) -> bool:
    """Whether this is numbers without times: a NumPy array, a tensor, or a Series that has no index."""
    if isinstance(data, pd.DataFrame | pd.Series | pd.Index):
        return False
    return hasattr(data, "__array__") and not is_frame(data)


def is_frame(data: Any) -> bool:
    return isinstance(nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame)


def kind_of(frame: Any) -> str:
    """The library of a frame, as a name that `like` takes: "pandas", "polars", "pyarrow" and so on."""
    if isinstance(frame, pd.DataFrame | pd.Series) or is_array(frame):
        return "pandas"
    wrapped = _wrap(frame)
    if isinstance(wrapped, nw.LazyFrame):  # results are held in memory
        return "polars" if wrapped.implementation.is_polars() else "pandas"
    return str(wrapped.implementation.name).lower()


def is_kind(name: Any) -> bool:
    """Whether `kind_of` can give this name."""
    return str(name).upper() in nw.Implementation.__members__


def to_pandas(frame: Any, used: Collection[str] | None = None, given: str | None = None) -> pd.DataFrame:
    """A frame as pandas. Dates with no time of day stay Arrow dates, so that `like` gives dates back.

    Columns outside ``used`` keep only their names, so that none of them can fail to convert. With ``given``,
    that holds only for a frame that has this column.
    """
    if isinstance(frame, pd.DataFrame):
        return frame
    wrapped = _wrap(frame)
    names = wrapped.collect_schema().names()
    if used is not None and given in (None, *names) and not wrapped.implementation.is_pandas_like():
        wrapped = wrapped.select([name for name in names if name in used] or names)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if wrapped.implementation.is_pandas_like():
        return wrapped.to_pandas()
    result = _from_arrow(wrapped.to_arrow())
    for name, dtype in wrapped.schema.items():
        if isinstance(dtype, nw.Enum):
            result[name] = result[name].cat.set_categories(list(dtype.categories), ordered=True)
    if unused := [name for name in names if name not in result.columns]:
        blank = np.broadcast_to(np.False_, (len(result), len(unused)))
        result = pd.concat([result, pd.DataFrame(blank, columns=unused)], axis=1)
    return result


def plain_columns(frame: Any) -> list[str] | None:
    """The columns that can have a role: not nested, nor of a type that Arrow lacks. None for all."""
    if isinstance(frame, pd.DataFrame):
        return None
    unusual = (nw.Object, nw.Unknown, nw.Int128, nw.UInt128, nw.List, nw.Array, nw.Struct)
    return [name for name, own in _wrap(frame).collect_schema().items() if not isinstance(own, unusual)]


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    # Older pyarrow cannot convert the unsigned codes of Polars' categories.
    fields = [
        field.with_type(pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered))
        if pa.types.is_dictionary(field.type)
        else field
        for field in table.schema
    ]
    return table.cast(pa.schema(fields)).to_pandas(types_mapper={pa.date32(): pd.ArrowDtype(pa.date32())}.get)


def like(result: pd.DataFrame, template_kind: str) -> Any:
    """A pandas result as a frame of the kind that `kind_of` named."""
    if template_kind == "pandas":
        return result
    table = pa.Table.from_pandas(result, preserve_index=False).replace_schema_metadata()
    backend: Any = template_kind
    try:
        wrapped = nw.from_arrow(table, backend=backend)
    except ImportError:  # a model saved from Polars data, loaded where Polars is not installed
        return result
    for name, dtype in result.dtypes.items() if template_kind == "polars" else ():
        if getattr(dtype, "ordered", False) and dtype.categories.inferred_type == "string":
            wrapped = wrapped.with_columns(nw.col(name).cast(nw.String).cast(nw.Enum(dtype.categories)))
    return wrapped.to_native()


def _wrap(frame: Any) -> Any:
    if not is_frame(frame):
        fix = "; read a file with gpts.read" if isinstance(frame, str) or hasattr(frame, "__fspath__") else ""
        fix = "; give plain values as a NumPy array" if isinstance(frame, list | tuple) else fix
        raise InputError(
            "expected a pandas, Polars or PyArrow frame with a row for each series and time, "
            f"not {type(frame).__name__}{fix}"
        )
    return nw.from_native(frame)
