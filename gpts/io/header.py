"""Find the header in a grid of text cells, among titles and rows of metadata. It may take several rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, dropwhile, pairwise, takewhile
from operator import not_

import numpy as np
import pyarrow as pa

from gpts.errors import InputError
from gpts.io.cells import PERIOD, Kind, kinds, prevailing
from gpts.io.names import TIMES, is_known, part_of, plain, time_headers
from gpts.io.periods import period_of

Row = Sequence[str]

_METADATA = re.compile(
    r"(?i)units?\b|source|frequency|multiplier|currency|release|notes?\b|weight|type\b|code\b|scale|einheit"
    r"|decimals|dezimal|factor|faktor|update|stand\b|^(?!series|date|time|period:).*:\s*$"
)


@dataclass(frozen=True)
class Head:
    """How a grid begins."""

    names: Row | None  # None without a header
    start: int  # the position of the first row of data
    kinds: list[Kind]  # of each column
    timed: bool = False  # whether the first column holds times
    notes: tuple[str, ...] = ()


def row_kinds(rows: Sequence[Row]) -> list[np.ndarray]:
    flat = kinds(pa.array([cell for row in rows for cell in row], pa.string()))
    return np.split(flat, np.cumsum([len(row) for row in rows])[:-1])


def extent(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell.strip()), 0)


def find_head(rows: Sequence[Row]) -> Head:
    """Locate the header among a grid's first rows, by where the rows start to look alike."""
    found = row_kinds(rows)
    filled = [i for i, row in enumerate(rows) if extent(row)]
    if not filled:
        raise InputError("the file is empty")
    data = [i for i in filled if (found[i] >= Kind.NUMBER).any()]
    if not data:
        return Head(rows[filled[0]], filled[0] + 1, [])

    def past_units(start: int) -> int:  # words with no label beside them
        worded = (
            i not in data and extent(rows[i]) > 0 == extent(rows[i][:1]) for i in range(start, data[-1])
        )
        return start + sum(takewhile(bool, worded))

    if stacked := _years_over_periods(rows, filled):
        return replace(stacked, start=past_units(stacked.start))
    # Beside a few rows of data, a row of times or some numbered footnotes would mislead.
    across = [i for i in data if np.sum(found[i] == Kind.DATE) > 3 and Kind.NUMBER not in found[i]]
    footnotes = [i for i in data if found[i][: extent(rows[i])].tolist() == [Kind.NUMBER, Kind.TEXT]]
    proper = sorted({*data} - {*across, *footnotes})
    proper = proper if len(proper) > 1 and extent(rows[proper[-1]]) > 2 else data
    late = proper[max(1, len(proper) // 3) :] or proper
    width = int(np.median([extent(rows[i]) for i in late]))
    padded = np.zeros((len(rows), max(map(len, rows))), int)
    for i, row in enumerate(found):
        padded[i, : len(row)] = row
    body = np.array([prevailing(column) for column in padded[late].T])
    cells = padded[:, body >= Kind.NUMBER]
    alike = (cells >= Kind.NUMBER).any(axis=1) & (cells != Kind.TEXT).all(axis=1)
    alike &= (padded[:, body == Kind.DATE] >= Kind.NUMBER).all(axis=1)
    counts = (padded >= Kind.NUMBER).sum(axis=1)

    most = counts[late].max()
    labels = [rows[i][0] for i in late if rows[i][0].strip() and 2 * counts[i] >= most]
    timed = bool(
        body[0] == Kind.DATE or 2 * sum(bool(re.match(PERIOD, cell)) for cell in labels) > len(labels)
    )
    timed &= width > 1

    def is_label(i: int) -> bool:  # a title such as "Updated, 2024", with the header still to come
        below = [j for j in filled if j > i][:3]
        if timed and extent(rows[i]) == 2 < width - 2 and below and re.match(PERIOD, rows[i][1]):
            return rows[i][0] <= rows[below[0]][0] <= rows[i][1]  # the first year and the last
        return extent(rows[i]) < width and any(
            not counts[j] and extent(rows[j]) >= width and j < data[-1] for j in below
        )

    first = next((i for i in data if alike[i] and not is_label(i)), data[0])
    if across and not timed and Kind.DATE not in body:
        first = across[0]
    above = [i for i in filled if i < first]
    full = [i for i in above if extent(rows[i]) >= max(width, extent(rows[first]))]
    if not (above or alike[first]) or (not full and _heads_rows(rows[first], body)):
        return Head(rows[first], past_units(first + 1), list(body), timed)
    # The header may be short: R omits the name of its row labels, and a row may have a cell too many.
    full += [i for i in above if extent(rows[i]) > 1 and sum(map(is_known, rows[i])) > 1]
    full = full or [i for i in above if extent(rows[i]) >= width]
    full = full or [i for i in above if i == first - 1 and extent(rows[i]) >= max(2, width - 1)]
    if not full:
        return Head(None, first, list(body), timed)

    # Rows of metadata have their label where the others have their time.
    side = width - 1 if not timed and body[0] == Kind.NUMBER and body[width - 1] == Kind.DATE else 0
    label, dated = {i: "".join(rows[i][side : side + 1]) for i in above}, timed or side > 0

    def describes(i: int) -> bool:
        return dated and bool(_METADATA.search(label[i]))

    def rank(i: int) -> tuple[int, ...]:
        names = [cell for cell in rows[i][1:width] if cell.strip()]
        known = sum(map(is_known, set(rows[i]) - {"t"} | {rows[i][0]}))  # a later t is tonnes
        known = 2 if part_of(rows[i][0]) == "year" else min(2, known)
        distinct, labelled = len(set(names)) == len(names), extent([label[i]] if dated else rows[i][:2]) > 0
        return not describes(i), known, -counts[i], distinct, labelled, i if labelled else -i

    top = max(full, key=rank)
    # A word where the time belongs labels metadata. A lone one under a plain "Date" is rather a slip.
    words = [i for i in above if dated and i > top and counts[i] and padded[i, side] == Kind.TEXT]
    slip = len(words) == 1 and (plain(label[top]) in TIMES or part_of(label[top]))
    metadata = [i for i in words if describes(i) or not (slip or re.search(r"\d", label[i]))]
    # Skip a row of units, unless it could be a series without values.
    by_row = body[0] == Kind.TEXT and Kind.DATE not in body
    start = next(
        i
        for i in filled
        if i > top and ((counts[i] and i not in metadata) or (by_row and rows[i][0].strip()) or i >= first)
    )
    if start - 1 > top and extent(rows[start - 1]) == 1 and not rows[start][0].strip():
        start -= 1  # a label for the rows below it
    others = [i for i in above if i != top and i < start and not describes(i)]
    skipped = ", ".join(repr(label[i]) for i in metadata if i < start)
    notes = (f"rows {skipped} left out",) if skipped else ()
    return Head(
        _names(rows, top, others, body), start if len(body) > 1 else top + 1, list(body), timed, notes
    )


def _heads_rows(row: Row, body: np.ndarray) -> bool:
    """Whether a row that looks like data is a header of times, or of numbered series."""
    if not row[0].strip() or (is_known(row[0]) and body[0] != Kind.DATE):
        return True
    times = time_headers([cell for cell, kind in zip(row, body, strict=False) if kind != Kind.DATE])
    if len(times) < 2 or not all(time.isdigit() for time in times.values()):
        return len(times) >= 2
    steps = {int(b) - int(a) for a, b in pairwise(times.values())}
    return body[0] == Kind.TEXT and steps <= {1, -1, 89}  # 89 leads from 202012 to 202101


def _distinct(row: Row, columns: Sequence[int]) -> int:
    return len({row[j].strip() for j in columns if j < len(row)} - {""})


def _carried(row: Row, below: Row, columns: range) -> dict[int, str]:
    """The label of each column's group. Merged cells are saved with it above the group's first column."""
    cells, below = (_padded(own, columns[-1] + 1) for own in (row, below))
    labelled, order = [j for j in columns if cells[j]], columns
    # Where the first name comes again under a label, it belongs to a group too.
    if labelled and not cells[columns[0]] and below[columns[0]] in filter(None, below[labelled[0] :]):
        if columns[0] == 0 and cells[columns[-1]]:  # the whole table runs from right to left
            order = order[::-1]
        elif below[columns[0]] != below[labelled[0]]:
            raise InputError(
                f"the header does not show which columns {cells[labelled[0]]!r} spans; "
                "write a label above every column"
            )
    return dict(zip(order, accumulate((cells[j] for j in order), lambda old, new: new or old), strict=True))


def _padded(row: Row, width: int) -> list[str]:
    return [cell.strip() for cell in row] + [""] * (width - len(row))


def _names(rows: Sequence[Row], top: int, others: list[int], body: np.ndarray) -> list[str]:
    """The names in row `top`, with as many of the `others` as it takes to tell the values apart."""
    names = list(rows[top])
    elsewhere = Kind.DATE in body or body[-1] == Kind.TEXT or (names[0] and names[0] in names[1:-1])
    stub = int(body[0] != Kind.NUMBER or not elsewhere)  # 0 if no time or id comes before the values
    values = [j for j in range(stub, len(body)) if body[j] == Kind.NUMBER]
    values = sorted(values + [j for j in range(1, min(len(body), extent(names))) if body[j] == Kind.EMPTY])
    levels = [top]
    for i in sorted((i for i in others if extent(rows[i]) > 1), key=lambda i: (abs(i - top), i)):
        if _distinct(names, values) == len(values):
            break
        *upper, lowest = sorted([*levels, i])
        cells = [_carried(rows[k], rows[lowest], range(stub, values[-1] + 1)) for k in upper]
        joined, last = _padded(names, len(body)), _padded(rows[lowest], len(body))
        for j in values:
            joined[j] = "/".join(filter(None, [*(level[j] for level in cells), last[j]]))
        if _distinct(joined, values) > _distinct(names, values):
            names, levels = joined, [*levels, i]
    for i in others:  # the time's own name may stand above or below the rest, as pandas puts it
        for j, cell in enumerate(rows[i][: min(*values, len(names), 2) if values else 0]):
            alone = i > top and extent(rows[i]) <= j + 1 and plain(names[j]) not in TIMES
            if plain(cell) in TIMES and (alone or not names[j].strip()):
                names[j] = cell
    for j in range(1, min(len(names), len(body))):  # a column of flags under the name of its values
        if names[j] == names[j - 1] and body[j] == Kind.TEXT and body[j - 1] == Kind.NUMBER:
            names[j] = ""
    ends = range(len(names) - 1, 0, -2)  # Nino3, Anomaly, Nino4, Anomaly
    paired = [j for j in ends if j - 1 in values and names[j] == names[-1] != names[j - 1] and names[j]]
    for j in paired if len(paired) > 1 else ():
        names[j] = f"{names[j - 1]}/{names[j]}"
    return names


def _years_over_periods(rows: Sequence[Row], filled: list[int]) -> Head | None:
    """A row of years above a row of their months or quarters, as one header of times."""
    for upper, lower in pairwise(filled[:20]):
        cells = [cell.strip() for cell in rows[upper][:12]]
        stub = next((j for j, cell in enumerate(cells) if cell and not part_of(cell)), 0)
        if stub == 0 or not re.fullmatch(r"(19|20)\d\d(\.0)?", cells[stub]):
            continue
        names = _padded(rows[lower], len(rows[upper]))
        if any(map(period_of, names[:stub])):  # the years do not begin their groups
            continue
        years = _carried(rows[upper], names, range(stub, len(names)))
        above = {j: year.removesuffix(".0") for j, year in years.items()}
        under = [j for j in range(stub, len(names)) if above[j].isdecimal() and names[j]]
        numbers = [int(names[j]) for j in under if names[j].isdecimal()]
        unit = "quarter" if max(numbers, default=0) == 4 else "month"
        counts = len(numbers) == len(under) and all(b - a in (1, -3, -11) for a, b in pairwise(numbers))
        found = {j: (unit, int(names[j])) if counts else period_of(names[j]) for j in under}
        times = {
            j: f"{above[j]}{period[0][0].upper()}{period[1]:02}" for j, period in found.items() if period
        }
        if len(times) < 3 or len({above[j] for j in times}) == len(times):
            continue
        for j in range(stub, len(names)):
            names[j] = times.get(j) or "/".join(filter(None, (above[j], names[j])))
        if part_of(names[stub - 1]):  # it names this row, and pandas names the first columns in the next
            below = rows[lower + 1] if lower + 1 < len(rows) else []
            own = 0 < extent(below) <= stub
            names[:stub], lower = _padded(below[:stub] if own else [], stub), lower + own
        return Head(names, lower + 1, [Kind.TEXT] * stub + [Kind.NUMBER] * (len(names) - stub))
    return None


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
