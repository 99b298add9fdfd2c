"""Columns between spaces. Where a cell is blank, only its place in the line tells the next one's column."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import dropwhile, takewhile
from operator import not_

import numpy as np

from gpts.io.header import Head, Row
from gpts.io.names import is_known

# A negative number may fill its column, and so touch the one before.
_TOUCHING = re.compile(r"(?<=\d)(?=-(?:\d*\.\d|999))")
_WORD = re.compile(rf"\S(?:(?!{_TOUCHING.pattern})\S)*")
_NO_BREAK = re.compile(r"\xa0(?!\d{3}\b)|(?<!\d)\xa0")  # unless it separates thousands
_SAMPLE = 400


def split_spaced(lines: Iterable[str]) -> list[list[str]]:
    """Each line's cells. In a table of aligned columns, those of a short line go where they stand."""
    lines = [_NO_BREAK.sub(" ", line) for line in lines]
    parted = (_TOUCHING.sub(" ", line) if line.lstrip()[:1].isdigit() else line for line in lines)
    rows = list(csv.reader((line.strip(" \r\n") for line in parted), delimiter=" ", skipinitialspace=True))
    data = [i for i, row in enumerate(rows[:_SAMPLE]) if row and re.search(r"\d", row[-1])]
    if len(rows) != len(lines) or not data:
        return rows
    width = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    full = [_spans(lines[i]) for i in data[len(data) // 3 :] if len(rows[i]) == width]
    spans = np.array([own for own in full if len(own) == width]).reshape(-1, width, 2)
    if len(spans) == 0:
        return rows
    end = max(i for i, row in enumerate(rows) if len(row) == width)  # notes may follow
    starts, ends = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
    for i, row in enumerate(rows if (starts[1:] >= ends[:-1]).all() else ()):
        if 1 < len(row) < width and "  " in lines[i].rstrip() and len(own := _spans(lines[i])) == len(row):
            first, last = np.array(own).T
            columns: np.ndarray = np.asarray(np.searchsorted(ends, first, side="right"))
            fits = columns[-1] < width and (starts[columns] < last).all() and np.diff(columns).all()
            if fits and (i < end or columns[0] == 0):
                cells = dict(zip(columns.tolist(), row, strict=True))
                rows[i] = [cells.get(j, "") for j in range(columns[-1] + 1)]
    return rows


def _spans(line: str) -> list[tuple[int, int]]:
    return [word.span() for word in _WORD.finditer(line)]


def commented_head(head: Head, comments: Sequence[str], first: Row) -> Head:
    """Names for columns between spaces, from the comments above. Year, month and day may have none."""
    lead = next((i for i, cell in enumerate(first) if not re.fullmatch(r"\d\d?" if i else r"\d{4}", cell)), 0)
    texts = [line.strip()[1:].strip() if re.search(r"\w", line) else "" for line in reversed(comments)]
    lines = list(takewhile(bool, dropwhile(not_, texts)))[:3]  # of the last paragraph
    fitting: list[list[str]] = []
    for back, line in enumerate(lines):
        words, spaced = line.split(), re.split(r"\s{2,}", line)
        lacking = [0, *range(2, min(lead, 3) + 1)] if len(spaced) > 1 else [0]
        if len(spaced) > 1 or not back or (not fitting and any(map(is_known, words))):
            fitting += [names for names in (spaced, words) if len(first) - len(names) in lacking][:1]
        if fitting and len(spaced) == 1:
            break
    if fitting:  # a name may take two lines
        stacked = [names for names in fitting[1::-1] if len(names) == len(fitting[0])]
        names = [" ".join(parts) for parts in zip(*stacked, strict=True)]
        return replace(head, names=[""] * (len(first) - len(names)) + names)
    if lines and first[0] in ("0", "1") and len(lines[0].split()) == len(first) - 1:  # it numbers the rows
        return replace(head, names=["#", *lines[0].split()])
    return head
