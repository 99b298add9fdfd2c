"""Frames of other libraries to pandas and back, through narwhals."""

from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

from gpts.errors import InputError


def kind_of(frame: Any) -> str:
    """The library of a frame, as a name that `like` takes: "pandas", "polars", "pyarrow" and so on."""
    if isinstance(frame, pd.DataFrame):
        return "pandas"
    wrapped = _wrap(frame)
    if isinstance(wrapped, nw.LazyFrame):  # results are held in memory
        return "polars" if wrapped.implementation.is_polars() else "pandas"
    return str(wrapped.implementation.name).lower()


def to_pandas(frame: Any) -> pd.DataFrame:
    """A frame as pandas. Dates with no time of day stay Arrow dates, so that `like` gives dates back."""
    if isinstance(frame, pd.DataFrame):
        return frame
    wrapped = _wrap(frame)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if wrapped.implementation.is_pandas_like():
        return wrapped.to_pandas()
    table = wrapped.to_arrow()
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
        return nw.from_arrow(table, backend=backend).to_native()
    except ImportError:  # a model saved from Polars data, loaded where Polars is not installed
        return result


def _wrap(frame: Any) -> Any:
    wrapped = nw.from_native(frame, pass_through=True)
    if not isinstance(wrapped, nw.DataFrame | nw.LazyFrame):
        fix = "; read a file with gpts.read" if isinstance(frame, str) or hasattr(frame, "__fspath__") else ""
        raise InputError(
            "expected a pandas, Polars or PyArrow frame with a row for each series and time, "
            f"not {type(frame).__name__}{fix}"
        )
    return wrapped
