"""The evidence for each role: names, kinds of cell, and what repeats."""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.notes import spelled_option
from gpts.data.regressors import MAX_CATEGORIES, mostly_words
from gpts.errors import InputError
from gpts.io import names as known
from gpts.io.cells import BOOLEAN, Kind, kinds, matches
from gpts.io.columns import column_kinds, count_groups, decoded, distinct_text, is_text

Columns = str | Sequence[str] | None


class Finder:
    """Hands out a table's columns, each to one role."""

    def __init__(self, table: pa.Table) -> None:
        self.table, self.names = table, table.column_names
        self.position = {name: i for i, name in reversed(list(enumerate(self.names)))}
        self.doubled = {name for i, name in enumerate(self.names) if self.position[name] != i}
        found = column_kinds(table)
        self.free = {name: found[self.position[name]] for name in self.names}
        self.encoded = cache(lambda name: distinct_text(self.column(name)))
        for name, kind in self.free.items():  # before the numbers, ND is a place and no marker
            if kind == Kind.NUMBER:
                break
            if kind == Kind.EMPTY and len(table) and matches(self.encoded(name)[1], "^N[CDP]$").all():
                self.free[name] = Kind.TEXT

    def column(self, name: str) -> pa.ChunkedArray:
        return self.table[self.position[name]]

    def codes(self, names: Sequence[str]) -> list[np.ndarray]:
        return [self.encoded(name)[0] for name in names]

    def fail(self, problem: str, option: str, other: str = "") -> InputError:
        shown = [repr(name[:40]) for name in self.names]
        listed = ", ".join(shown if len(shown) <= 20 else [*shown[:12], "...", *shown[-3:]])
        other += ". If columns of one name are in groups, write a label above every column" * any(
            self.doubled
        )
        return InputError(f"{problem}; give {spelled_option(option)}{other}. The columns are {listed}")

    def take(self, names: Sequence[str]) -> tuple[str, ...]:
        for name in names:
            del self.free[name]
        return tuple(names)

    def labels_rows(self, name: str) -> bool:
        """Whether a program added the column. After the first, `Index` may be an index of prices."""
        if known.plain(name) == "index" and self.position[name]:
            return (
                self.counts_up(name)
                and len(self.encoded(name)[1]) > 2
                and self.encoded(name)[1][0].as_py() in ("0", "1")
            )
        return known.is_unnamed(name)

    def of_kind(self, *wanted: Kind) -> list[str]:
        return [name for name, kind in self.free.items() if kind in wanted]

    def named(self, words: Sequence[str], among: Sequence[str] | None = None) -> list[str]:
        """The free column that bears the earliest of these names, in a list; exact spelling first."""
        spelled = {known.plain(name): name for name in reversed(list(self.free if among is None else among))}
        return [word if word in self.free else spelled[word] for word in words if word in spelled][:1]

    def spelled(self, name: str) -> str | None:
        """The file's own spelling of a column's name."""
        alike = [other for other in self.position if known.plain(other) == known.plain(name)]
        alike = alike or [other for other in self.position if other.endswith(f"/{name}")]  # under a group
        return name if name in self.position else alike[0] if len(alike) == 1 else None

    def categorical(self, regressors: tuple[str, ...], given: Columns) -> tuple[str, ...]:
        """The regressors that are said to hold categories, or else those that do."""
        if given is None:
            return tuple(filter(self.holds_words, regressors))
        names = [given] if isinstance(given, str) else list(given)
        for name in names:
            if self.spelled(name) not in regressors:
                raise InputError(
                    f"column '{name}' is said to be categorical, but is not among the regressors"
                )
        return tuple(name for name in regressors if name in map(self.spelled, names))

    def holds_words(self, name: str) -> bool:
        if not is_text(decoded(self.column(name)[:0])) or len(self.table) == 0:
            return False
        text = pc.unique(self.encoded(name)[1][: 2 * MAX_CATEGORIES])
        found = kinds(text)
        words = np.isin(found, (Kind.TEXT, Kind.CLOCK))
        is_flag = matches(text, BOOLEAN)[words].all()
        return not is_flag and mostly_words(int(np.sum(found == Kind.NUMBER)), int(words.sum()))

    def claim(self, given: Columns, option: str) -> tuple[str, ...]:
        wanted = [given] if isinstance(given, str) else list(given or ())
        if len(wanted) == 1 and wanted[0] not in self.position:
            wanted = str(wanted[0]).split(",")
        claimed: tuple[str, ...] = ()
        for given_name in wanted:
            if (name := self.spelled(given_name)) is None:
                raise self.fail(f"there is no column '{given_name}'", option, " one that exists")
            if name not in self.free:
                raise self.fail(f"column '{name}' is given two roles", option, " another")
            claimed += self.take([name])
        if option == "target_col" and len(claimed) > 1:
            raise self.fail("only one column can be forecast", option, " just one")
        return claimed

    def by_row(self, ids: tuple[str, ...], *, forced: bool) -> tuple[tuple[str, ...], tuple[str, ...]] | None:
        """Ids and values, if the headers are times, or are numbered beside a column of distinct ids."""
        numeric = self.of_kind(Kind.NUMBER, Kind.EMPTY)
        dated = [self.names[i] for i in known.time_headers(self.names) if self.names[i] in self.free]
        numbered = [self.names[i] for i in known.numbered_headers(self.names)]
        numbered = numbered[1:] if numbered and numbered[0] not in numeric else numbered
        values = max(dated, numbered, key=len)
        if not forced:
            spelled = kinds(pa.array(values, pa.string())) == Kind.DATE
            has_time = self.of_kind(Kind.DATE) or self.named(known.TIMES)
            has_id = ids or self.of_kind(Kind.TEXT) or any(map(known.is_key, self.free))
            years = len(values) > 1 and all(v.isdigit() and "1700" < v < "2200" and v[3:] for v in values)
            if not (spelled.sum() > 1 or (len(values) > 1 and (has_id or years) and not has_time)):
                return None
        values = values or numeric
        if not values:
            raise self.fail("no column holds numbers", "layout", " another layout")
        before = [name for name in self.names[: self.position[values[0]]] if name in self.free]
        labels = [name for name in before if self.free[name] == Kind.TEXT or known.is_key(name)]
        labels = labels or [name for name in before if self.free[name] == Kind.NUMBER]
        labels = labels or [name for name in self.of_kind(Kind.TEXT) if not self.is_remark(name)]
        if not ids and labels:
            best = self.named(known.IDS, labels)
            whole = best and count_groups(self.codes(best)) == len(self.table)
            ids = tuple(best if whole else self.essential(labels))
        if ids and count_groups(self.codes(ids)) < len(self.table) and values is numbered and not forced:
            return None
        return ids, tuple(values)

    def counts_up(self, name: str) -> bool:
        head = decoded(self.column(name)[:1000]).cast(pa.string()).fill_null("")
        if len(head) < 2 or not matches(head, r"^\s*\d{1,14}\s*$").all():
            return False
        steps = np.diff(np.unique(np.array(head.to_pylist(), np.int64)))
        in_order = np.diff(np.array(head.to_pylist(), np.int64))
        runs = max((in_order == 1).mean(), (in_order == -1).mean())
        return bool(runs >= 0.6 or (len(steps) > 2 and len(steps) < len(head) / 2 and (steps == 1).all()))

    def ids(self, times: tuple[str, ...], *, needed: bool, valued: bool = True) -> tuple[str, ...]:
        if exact := self.named(["uniqueid"]):
            return self.take(exact)
        numeric = self.of_kind(Kind.NUMBER)
        for name in self.named(["id"], numeric):
            if len(self.encoded(name)[1]) == len(self.table) > 2 and self.counts_up(name):
                self.take([name])  # it numbers the rows
                numeric.remove(name)
        labels = [name for name in self.of_kind(Kind.TEXT) if not self.is_remark(name) and name != "y"]
        if valued and not self.of_kind(Kind.NUMBER, Kind.EMPTY):
            labels = labels[:-1]  # the last one must be the values, and they will be refused
        keys = [name for name in self.of_kind(Kind.NUMBER, Kind.EMPTY) if known.is_key(name)]
        numeric = [n for n in numeric if not self.labels_rows(n) and known.plain(n) not in known.TIMES]
        leading = [name for name in numeric[:-1] if times and self.position[name] < self.position[times[0]]]
        clock = self.codes(times + tuple(self.named(["cutoff"])))
        if len(self.table) == 0 or not (needed or (times and count_groups(clock) < 0.9 * len(self.table))):
            keys = self.named(known.IDS, keys) or [name for name in leading if name in keys]
            return self.take(self.ids_if_any(labels + keys))
        options = [name for name in self.names if name in labels or name in keys]
        if not options and len(numeric) == len(leading) + 1:
            options = leading  # numbers for ids, before the time and its one value
        elif options and leading and count_groups(self.codes(options) + clock) < len(self.table):
            options = self.with_codes(options, leading, clock)
        if not options and (needed or len(numeric) > 1):
            other = ", or layout= (--layout) 'single' or 'wide' if there is none"
            raise self.fail("no column is plainly the id, and times repeat", "id_col", other)
        return self.take(self.ids_among(options, clock) if len(options) > 1 else options)

    def with_codes(self, options: list[str], numeric: list[str], clock: list[np.ndarray]) -> list[str]:
        """With the columns of numbers too, if then no time repeats and the series share most times."""
        wider = [name for name in self.names if name in options or name in numeric]
        series, rows = count_groups(self.codes(wider)), len(self.table)
        fits = count_groups(self.codes(wider) + clock) == rows >= series * max(2, count_groups(clock) / 2)
        return wider if fits else options

    def ids_if_any(self, labels: list[str]) -> list[str]:
        """Times do not repeat, so there may be no id: a label may be a remark, or the day of the week."""
        if best := self.named(known.IDS, labels):
            return best
        numeric = [name for name in self.of_kind(Kind.NUMBER) if name not in labels]
        before = [name for name in labels if numeric and self.position[name] < self.position[numeric[0]]]
        varying = [name for name in labels if len(self.table) == 0 or self.encoded(name)[0].any()]
        if not varying:
            return before[:1] if len(numeric) == 1 else []
        if len(self.table) == 0 and len(labels) == 1:
            return labels
        if keys := [name for name in varying if known.is_key(name)]:
            return self.essential(keys)
        for name in varying:
            few = name in before and 3 * len(self.encoded(name)[1]) <= len(self.table)
            if (few or self.is_steady(name) or len(self.table) == 0) and not known.is_calendar(name):
                other = ", or layout= (--layout) 'single' or 'wide' if it does not"
                raise self.fail(f"column '{name}' may tell series apart", "id_col", other)
        return []

    def ids_among(self, options: list[str], clock: list[np.ndarray]) -> list[str]:
        """The columns that it takes to tell apart the rows of one time."""
        pairs = count_groups(self.codes(options) + clock)

        def suffice(names: list[str]) -> bool:
            return count_groups(self.codes(names) + clock) == pairs

        if (best := self.named(known.IDS, options)) and suffice(best):
            return best
        options = self.essential(options)
        needs = [name for name in options if not suffice([other for other in options if other != name])]
        if any(self.is_steady(name) for name in options if name not in needs) or not needs:
            needs = options if all(map(known.is_key, options)) or len(options) == 1 else []
        if not needs or not suffice(needs):
            raise self.fail(f"{' or '.join(map(repr, options[:4]))} could be the id", "id_col")
        return needs

    def is_remark(self, name: str) -> bool:
        """Whether a column of text is too often empty to be an id, or is a flag or a nested value."""
        if not is_text(decoded(self.column(name)[:0])):
            return True
        codes, text = self.encoded(name)
        if matches(text, BOOLEAN).all() and len(text) > 1:
            return True
        flagging = re.search(r"(?i)^$|flag|status|_q$", name) and self.position[name]
        if flagging and matches(text, r"(?i)^([a-z*]|[bcdefprsuz]{2,3}|\(\)|)$").all():
            return True
        return not known.is_key(name) and np.asarray(pc.equal(text, ""))[codes].sum() > 0.2 * len(codes)

    def is_steady(self, name: str) -> bool:
        """Whether a column stays the same over runs of rows, as an id does and a weekday does not."""
        codes = self.encoded(name)[0]
        return bool(np.count_nonzero(np.diff(codes)) < min(len(codes) / 2, len(self.encoded(name)[1])))

    def essential(self, names: list[str]) -> list[str]:
        """Drop the columns that the others imply, longest text first, so that codes outlast names."""
        groups, kept = count_groups(self.codes(names)), list(names)
        length = {name: pc.mean(pc.utf8_length(self.encoded(name)[1])).as_py() or 0 for name in names}
        rank = {name: (known.is_key(name), -length[name] * (groups > 1), -i) for i, name in enumerate(names)}
        for name in sorted(names, key=rank.__getitem__):
            others = [other for other in kept if other != name]
            if others and count_groups(self.codes(others)) == groups:
                kept = others
        return kept

    def values(self, *, every: bool, one: bool) -> tuple[str, ...]:
        numeric = self.of_kind(Kind.NUMBER, Kind.EMPTY)
        numeric = [name for name in numeric if not self.labels_rows(name)] or numeric
        if every:
            return self.take(numeric)
        numeric = [
            name for name in numeric if not known.is_key(name) or self.codes([name])[0].any()
        ] or numeric
        letters = not one and len(self.free) > 1 and all(len(name) == 1 for name in self.free)  # x, y, z
        if not letters and (exact := self.named(["y"])):
            return self.take(exact)
        numeric = [name for name in numeric if known.plain(name) not in known.CALENDAR] or numeric
        filled = [name for name in numeric if self.free[name] == Kind.NUMBER]
        named = [name for name in self.free if known.plain(name) in known.TARGETS]
        if len(named) == 1 and (one or not filled or filled == named):
            return self.take(named)
        choice = (filled or numeric if one else numeric) or list(self.free)
        if len(choice) == 1 or (numeric and not one):
            return self.take(choice)
        problem = f"{' or '.join(map(repr, choice[:4]))} could be the values"
        raise self.fail(problem if numeric else "no column holds numbers to forecast", "target_col")
