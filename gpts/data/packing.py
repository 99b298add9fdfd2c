"""Ids and the time axis as JSON and plain arrays, so that a saved panel needs no pickle."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import pandas_dtype

from gpts.data.axis import Axis
from gpts.data.keys import Key
from gpts.errors import InputError

# Ids that JSON has no type for are written as text, with one of these names.
_TEXTUAL: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def pack_axis(axis: Axis) -> dict[str, Any]:
    zone = None if axis.zone is None else pa.timestamp("s", axis.zone).tz
    dtype = f"datetime64[{axis.unit}, {zone}]" if isinstance(axis.dtype, pd.DatetimeTZDtype) else axis.dtype
    return {
        "kind": axis.kind,
        "dtype": str(dtype),
        "unit": axis.unit,
        "zone": zone,
        "zoneinfo": isinstance(axis.zone, zoneinfo.ZoneInfo),
        "decimals": axis.decimals,
    }


def unpack_axis(meta: dict[str, Any]) -> Axis:
    zone = None if meta["zone"] is None else pd.DatetimeTZDtype("s", meta["zone"]).tz
    dtype = pandas_dtype(meta["dtype"])
    if meta.get("zoneinfo"):  # by its name alone, pandas 2 would take the zone from pytz
        zone = zoneinfo.ZoneInfo(meta["zone"])
        dtype = pd.DatetimeTZDtype(meta["unit"], zone) if isinstance(dtype, pd.DatetimeTZDtype) else dtype
    return Axis(meta["kind"], dtype, meta["unit"], zone, meta["decimals"])


def pack_ids(ids: pd.Index) -> dict[str, Any]:
    if isinstance(ids.dtype, pd.CategoricalDtype):
        categories = pack_ids(ids.dtype.categories)
        return {"categories": categories, "ordered": bool(ids.dtype.ordered), "codes": ids.codes.tolist()}
    dtype = str(ids.dtype)
    if dtype == "string":
        dtype += f"[{ids.dtype.storage}]"
    return {"dtype": dtype, "values": [_pack_id(name) for name in ids.tolist()]}


def unpack_ids(meta: dict[str, Any]) -> pd.Index:
    if "categories" in meta:
        categories = unpack_ids(meta["categories"])
        return pd.CategoricalIndex(pd.Categorical.from_codes(meta["codes"], categories, meta["ordered"]))
    ids = pd.Index([_unpack_id(name) for name in meta["values"]], dtype=object, tupleize_cols=False)
    return ids if meta["dtype"] == "object" else ids.astype(meta["dtype"])


def _pack_id(name: Any) -> Any:
    if isinstance(name, str | int | float):
        return name
    if isinstance(name, np.number | np.bool_):
        return name.item()
    if isinstance(name, tuple):
        return [_pack_id(part) for part in name]
    if isinstance(name, Key):
        return {"key": _pack_id(name.parts)}
    if isinstance(name, pd.Period):
        return str(name)
    for label, (kind, _) in _TEXTUAL.items():
        if isinstance(name, kind):
            return {label: str(name)}
    raise InputError(f"the id {name!r} of type {type(name).__name__} cannot be saved: make the ids text")


def _unpack_id(name: Any) -> Any:
    if isinstance(name, list):
        return tuple(_unpack_id(part) for part in name)
    if isinstance(name, dict):
        ((label, text),) = name.items()
        return Key(_unpack_id(text)) if label == "key" else _TEXTUAL[label][1](text)
    return name
