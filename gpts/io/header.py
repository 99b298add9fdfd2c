"""Find the header in a grid of text cells, among titles and rows of metadata. It may take several rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from gpts.errors import InputError
from gpts.io.cells import PERIOD, Kind, kinds, prevailing
from gpts.io.names import TIMES, is_known, part_of, plain, time_headers
from gpts.io.periods import period_of

Row = Sequence[str]

_METADATA = re.compile(
    r"(?i)units?\b|source|frequency|multiplier|currency|release|notes?\b|weight|type\b|code\b|scale|einheit"
    r"|decimals|dezimal|factor|faktor|update|stand\b"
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
    grid = _Grid(rows, found, filled, data)
    if stacked := _years_over_periods(rows, filled):
        return replace(stacked, start=grid.past_units(stacked.start))
    return grid.head()


class _Grid:
    """The first rows of a file: which are `filled`, which hold `data`, and what the `body` is like."""

    def __init__(
        self, rows: Sequence[Row], found: list[np.ndarray], filled: list[int], data: list[int]
    ) -> None:
        self.rows, self.filled, self.data = rows, filled, data
        self.extents = [extent(row) for row in rows]
        self.kinds = np.zeros((len(rows), max(map(len, rows))), int)
        for i, row in enumerate(found):
            self.kinds[i, : len(row)] = row
        self.counts = (self.kinds >= Kind.NUMBER).sum(axis=1)
        # Beside a few rows of data, a row of times or some numbered footnotes would mislead.
        self.across = [i for i in data if np.sum(found[i] == Kind.DATE) == self.counts[i] > 3]
        footnotes = [i for i in data if found[i][: self.extents[i]].tolist() == [Kind.NUMBER, Kind.TEXT]]
        proper = sorted({*data} - {*self.across, *footnotes})
        proper = proper if len(proper) > 1 and self.extents[proper[-1]] > 2 else data
        late = proper[max(1, len(proper) // 3) :] or proper
        self.width = int(np.median([self.extents[i] for i in late]))
        self.body = np.array([prevailing(column) for column in self.kinds[late].T])
        most = self.counts[late].max()
        labels = [rows[i][0] for i in late if rows[i][0].strip() and 2 * self.counts[i] >= most]
        periods = 2 * sum(bool(re.match(PERIOD, cell)) for cell in labels) > len(labels)
        self.timed = bool(self.body[0] == Kind.DATE or periods) and self.width > 1
        coded = all(re.fullmatch(r"(19|20)\d\d[01]\d", rows[i][self.extents[i] - 1]) for i in late)
        last = self.body[0] == Kind.NUMBER and (coded or self.body[self.width - 1] == Kind.DATE)
        self.side = self.width - 1 if last and not self.timed else 0  # the column of the rows' labels
        self.dated = self.timed or self.side > 0

    def head(self) -> Head:
        rows, extents, width, body = self.rows, self.extents, self.width, self.body
        first = self.first_alike()
        above = [i for i in self.filled if i < first]
        full = [i for i in above if extents[i] >= max(width, extents[first])]
        if not (above or self.is_alike(first)) or (not full and _heads_rows(rows[first], body)):
            return Head(rows[first], self.past_units(first + 1), list(body), self.timed)
        # The header may be short: R omits the name of its row labels, and a row may have a cell too many.
        full += [i for i in above if extents[i] > 1 and sum(map(is_known, rows[i])) > 1]
        full = full or [i for i in above if extents[i] >= width]
        full = full or [i for i in above if i == first - 1 and extents[i] >= max(2, width - 1)]
        if not full:
            return Head(None, first, list(body), self.timed)
        top = max(full, key=self.rank)
        metadata = self.metadata(top, first)
        start = self.start(top, first, metadata)
        others = [i for i in above if i != top and i < start and not self.describes(i)]
        skipped = ", ".join(repr(self.label(i)) for i in metadata if i < start)
        notes = (f"rows {skipped} left out",) if skipped else ()
        start = start if len(body) > 1 else top + 1
        return Head(_names(rows, top, others, body), start, list(body), self.timed, notes)

    def label(self, i: int) -> str:
        return "".join(self.rows[i][self.side : self.side + 1]).strip()

    def describes(self, i: int) -> bool:
        return self.dated and bool(_METADATA.search(self.label(i)))

    def is_alike(self, i: int) -> bool:
        """Whether a row has numbers and dates where the body has, and no words there."""
        cells, dates = self.kinds[i, self.body >= Kind.NUMBER], self.kinds[i, self.body == Kind.DATE]
        return bool((cells >= Kind.NUMBER).any() and Kind.TEXT not in cells and (dates >= Kind.NUMBER).all())

    def is_title(self, i: int) -> bool:
        """Whether a row is such as "Updated, 2024", with the header still to come."""
        row, below = self.rows[i], [j for j in self.filled if j > i][:3]
        if self.timed and self.extents[i] == 2 < self.width - 2 and below and re.match(PERIOD, row[1]):
            return row[0] <= self.rows[below[0]][0] <= row[1]  # the first year and the last
        return self.extents[i] < self.width and any(
            not self.counts[j] and self.extents[j] >= self.width and j < self.data[-1] for j in below
        )

    def first_alike(self) -> int:
        """The first row of data, or a header of times, which looks like one."""
        if self.across and not self.timed and Kind.DATE not in self.body:
            return self.across[0]
        return next((i for i in self.data if self.is_alike(i) and not self.is_title(i)), self.data[0])

    def rank(self, i: int) -> tuple[int, ...]:
        """How likely a row is to be the header."""
        row, label = self.rows[i], self.label(i)
        names = [cell for cell in row[1 : self.width] if cell.strip()]
        known = sum(map(is_known, set(row) - {"t", "Values"} | {row[0]}))  # tonnes, and a pivot's caption
        known = 2 if part_of(label) == "year" else min(2, known)
        remark = self.describes(i) or (self.dated and label.endswith(":") and not known)
        labelled = bool(label) if self.dated else extent(row[:2]) > 0
        return (
            not remark,
            known,
            -self.counts[i],
            len(set(names)) == len(names),
            labelled,
            i if labelled else -i,
        )

    def metadata(self, top: int, first: int) -> list[int]:
        """The rows with a word where the time belongs. A lone one under a plain "Date" is rather a slip."""
        words = [
            i for i in self.data if self.dated and top < i < first and self.kinds[i, self.side] == Kind.TEXT
        ]
        slip = len(words) == 1 and (plain(self.label(top)) in TIMES or part_of(self.label(top)))
        return [i for i in words if self.describes(i) or not (slip or re.search(r"\d", self.label(i)))]

    def start(self, top: int, first: int, metadata: list[int]) -> int:
        """Where the data starts: past a row of units, unless that could be a series without values."""
        by_row = self.body[0] == Kind.TEXT and Kind.DATE not in self.body
        between = (i for i in self.filled if top < i < first and i not in metadata)
        start = next((i for i in between if self.counts[i] or (by_row and self.label(i))), first)
        heading = start - 1 > top and self.extents[start - 1] == 1 and not self.rows[start][0].strip()
        return start - heading

    def past_units(self, start: int) -> int:
        """The first row from `start` on that is not just words without a label."""
        while start < self.data[-1] and self.extents[start] and not (self.counts[start] or self.label(start)):
            start += 1
        return start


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
        elif below[columns[0]] != below[labelled[0]]:  # centred labels do not show what they span
            return dict.fromkeys(columns, "")
    label = ""
    return {j: (label := cells[j] or label) for j in order}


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
