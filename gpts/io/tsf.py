"""The .tsf format of the Monash forecasting archive (Godahewa et al., 2021)."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpts.errors import InputError
from gpts.io.missing import Codes, warn_of_codes
from gpts.io.numbers import parse_numbers

_MONTHS = {"monthly": (1, "MS"), "quarterly": (3, "QS"), "yearly": (12, "YS")}
_WORDS = {"minutely": "1min", "half_hourly": "30min", "hourly": "1h", "daily": "1D", "weekly": "7D"}


def is_tsf(data: bytes) -> bool:
    return bool(re.match(rb"(?:\s|#[^\n]*\n)*@(?:relation|attribute)\b", data[:65536]))


def read_tsf(data: bytes, missing: Codes) -> tuple[pd.DataFrame, str]:
    """The long frame, and a description. Series without dates count from 1, with `attrs["freq"]` set."""
    lines = [(i + 1, line.strip()) for i, line in enumerate(data.decode().split("\n"))]
    header = [line.split() for _, line in lines if line.startswith("@")]
    types = [words[-1] for words in header if words[0] == "@attribute"]
    frequency = next((words[-1] for words in header if words[0] == "@frequency"), None)
    records = [(i, line.split(":")) for i, line in lines if line and line[0] not in "#@"]
    if not records:
        raise InputError("the file has no rows of data")
    for row, fields in records:
        if len(fields) != len(types) + 1:
            raise InputError(f"row {row} should have {len(types)} attributes and then values, between colons")

    def attribute(kind: str) -> list[str]:
        return [fields[types.index(kind)] for _, fields in records] if kind in types else []

    ids = attribute("string") or [f"T{i + 1}" for i in range(len(records))]
    cells = pc.split_pattern(pa.array([fields[-1] for _, fields in records], pa.large_string()), ",")
    series = np.asarray(pc.list_parent_indices(cells))
    steps = np.arange(len(series)) - np.asarray(cells.offsets)[series]

    def place(i: int) -> str:
        return f"series '{ids[series[i]]}', row {records[series[i]][0]}, value {steps[i] + 1}"

    values, _ = parse_numbers(missing.blank(pa.chunked_array([cells.flatten()])), place, decimal=".", sep=",")
    missing.clear(values := np.require(values, requirements="W"))
    warn_of_codes(values[None])
    times, alias = None, _alias(frequency) if frequency else None
    if frequency and "date" in types:
        starts = [_start(text, row) for text, (row, _) in zip(attribute("date"), records, strict=True)]
        times = _times(np.array(starts)[series], steps, frequency)
    frame = pd.DataFrame(
        {"unique_id": pd.Index(ids).take(series), "ds": steps + 1 if times is None else times, "y": values}
    )
    if times is None and alias:
        frame.attrs["freq"] = alias
    return frame, f".tsf, {frequency or 'no frequency'}" + (", times count from 1" if times is None else "")


def _alias(frequency: str) -> str:
    if frequency in _MONTHS:
        return _MONTHS[frequency][1]
    if counted := re.fullmatch(r"([1-9]\d*)_(s|min|h)(?:econd|ute|our)s?", frequency):
        return counted[1] + counted[2]
    if frequency not in _WORDS:
        raise InputError(f"@frequency is '{frequency}'; known are {', '.join([*_WORDS, *_MONTHS])}")
    return _WORDS[frequency]


def _start(text: str, row: int) -> np.datetime64:
    try:
        return np.datetime64(dt.datetime.fromisoformat(re.sub(r" (..)-(..)-", r" \1:\2:", text.strip())), "s")
    except ValueError as error:
        raise InputError(f"row {row}: '{text}' is not a start such as 2020-01-31 00-00-00") from error


def _times(starts: np.ndarray, steps: np.ndarray, frequency: str) -> np.ndarray | None:
    """None if they pass the years that pandas holds, as the archive's longest yearly series do."""
    if frequency in _MONTHS:
        first, day = starts.astype("M8[M]"), starts.astype("M8[D]")
        month = first + steps * _MONTHS[frequency][0]
        end = (month + 1).astype("M8[D]") - 1
        at_end = (day + 1).astype("M8[M]") > first
        times = np.where(at_end, end, np.minimum(month + (day - first), end)) + (starts - day)
    else:
        times = starts + steps * pd.Timedelta(_alias(frequency)).to_timedelta64().astype("m8[s]")
    inside = np.datetime64("1678") <= times.min() and times.max() < np.datetime64("2262")
    return times.astype("M8[ns]") if inside else None
