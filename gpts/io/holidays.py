"""The ``holidays`` option, with any file or frame that it names read into a table."""

import os
import re
from typing import Any

import pandas as pd

from gpts.data.holidays import Table
from gpts.errors import InputError
from gpts.io.names import plain
from gpts.io.reading import naming, open_sheet
from gpts.io.reshaping import read_labels
from gpts.io.times import read_times

_FILE = re.compile(r"(?i)\.(csv|tsv|txt|json|jsonl|parquet|pq|xlsx|gz|bz2|xz|zst|zip)$")


def holiday_source(given: Any, dayfirst: bool | None = None) -> str | Table | None:
    """A table, or else the code of a country or the name of a column."""
    if given is None or isinstance(given, Table):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and is_path(given)):
        with naming(given):
            return Table.read(_read(given, dayfirst))
    if isinstance(given, str):
        return given
    if not hasattr(given, "columns"):
        raise InputError(
            "holidays must be a country such as 'US', the name of a column, or a frame or file with the "
            f"columns 'holiday' and 'ds', not {type(given).__name__}"
        )
    return Table.read(given)


def is_path(text: str) -> bool:
    """Whether the option names a file, and so no country or column."""
    return bool(_FILE.search(text)) or (os.sep in text and os.path.exists(os.path.expanduser(text)))


def _read(path: Any, dayfirst: bool | None) -> pd.DataFrame:
    sheet = open_sheet(path)
    if isinstance(sheet, pd.DataFrame):
        return sheet
    columns: dict[str, Any] = {}
    for name in sheet.table.column_names:
        if sheet.table.column_names.count(name) > 1:
            continue
        if plain(name) == "ds":
            columns["ds"] = read_times(sheet, [name], None, dayfirst)
        elif plain(name) in ("holiday", "lowerwindow", "upperwindow"):
            key = plain(name).replace("window", "_window")
            columns[key] = read_labels(sheet, name)
        else:  # only so that an error can list it
            columns[name] = None
    return pd.DataFrame(columns, index=range(len(sheet.table)))
