"""Ids that are spread over several columns, such as a store and an item."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gpts.errors import InputError

IdColumns = str | Sequence[str]


@dataclass(frozen=True, order=True, slots=True)
class Key:
    """One such id. It is no tuple, since pandas would turn an index of tuples into a MultiIndex."""

    parts: tuple[Any, ...]

    def __str__(self) -> str:
        return "/".join(map(str, self.parts))


def names_of(id_col: IdColumns) -> tuple[str, ...]:
    """The columns that ``id_col`` names."""
    names = tuple(id_col) if isinstance(id_col, list | tuple | pd.Index | np.ndarray) else (id_col,)
    if not names:
        raise InputError("id_col is empty: name a column, or several")
    return names


def group_codes(codes: Sequence[np.ndarray]) -> np.ndarray:
    """One code, counted from 0 in order of appearance, for each combination of several."""
    groups = codes[0].astype(np.int64)
    for more in codes[1:]:
        groups = pd.factorize(groups * (int(more.max(initial=0)) + 1) + more)[0]
    return groups


def joined(columns: Sequence[pd.Series]) -> pd.Series:
    """Each row's id. A lone column is its own."""
    if len(columns) == 1:
        return columns[0]
    codes = [pd.factorize(cells)[0] for cells in columns]
    for cells, own in zip(columns, codes, strict=True):
        if (own < 0).any():
            raise InputError(f"row {own.argmin()} has no id in column {cells.name!r}: fill it in or drop it")
    groups = group_codes(codes)
    first = np.unique(groups, return_index=True)[1]
    keys = np.array(list(map(Key, zip(*(cells.iloc[first].tolist() for cells in columns), strict=True))))
    return pd.Series(keys[groups], dtype=object)


def _parts(ids: pd.Index) -> list[pd.Index]:
    parts = zip(*(key.parts for key in ids), strict=True)
    return [pd.Index(part, dtype=object, tupleize_cols=False) for part in parts]


def check_alike(old: pd.Index, new: pd.Index) -> None:
    """Refuse 7 for "7", which would quietly start another series."""
    several = all(len(ids) and isinstance(ids[0], Key) for ids in (old, new))
    for theirs, ours in zip(_parts(old), _parts(new), strict=True) if several else [(old, new)]:
        if {infer_dtype(theirs), infer_dtype(ours)} == {"string", "integer"}:
            raise InputError(
                f"the new rows have {infer_dtype(ours)} ids, the series {infer_dtype(theirs)} ids: "
                "convert them"
            )


def split(ids: pd.Index, names: Sequence[str], dtypes: Sequence[Any]) -> dict[str, pd.Index]:
    """The inverse of `joined`, with each column in its own dtype where that holds it."""
    if len(names) == 1:
        return {names[0]: ids}
    return {name: typed(part, dtype) for name, part, dtype in zip(names, _parts(ids), dtypes, strict=True)}


def typed(part: pd.Index, dtype: Any) -> pd.Index:
    """The ids in this dtype, if it holds them."""
    if isinstance(dtype, pd.CategoricalDtype) and len(new := part[~part.isin(dtype.categories)].unique()):
        dtype = pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered)
    try:
        converted = part.astype(dtype)
    except (TypeError, ValueError, OverflowError):
        return part
    return converted if converted.tolist() == part.tolist() else part
