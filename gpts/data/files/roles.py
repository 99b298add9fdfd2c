"""Which columns hold the ids, the times and the values, and how the series are laid out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpts.data.files import names as known
from gpts.data.files.cells import Kind, kinds, matches
from gpts.data.files.columns import column_kinds, count_groups, decoded, distinct_text, is_text
from gpts.errors import InputError

LAYOUTS = ("long", "single", "wide", "rows")
Columns = str | Sequence[str] | None


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the file. With no `times`, the rows count from 1."""

    layout: str  # one of LAYOUTS
    ids: tuple[str, ...]
    times: tuple[str, ...]
    values: tuple[str, ...]
    regressors: tuple[str, ...] = ()

    def __str__(self) -> str:
        ids, times = (" + ".join(map(repr, part)) for part in (self.ids, self.times))
        time = f"time {times}" if times else "times count from 1"
        span = " to ".join(map(repr, dict.fromkeys(self.values[:1] + self.values[-1:])))
        return {
            "long": f"long, id {ids}, {time}, value {span}",
            "single": f"one series, {time}, value {span}",
            "wide": f"a column per series ({span}), {time}",
            "rows": f"a row per series, id {ids or 'by position'}, times {span}",
        }[self.layout]


def find_roles(
    sample: pa.Table | pa.Schema,
    *,
    id_col: Columns = None,
    time_col: Columns = None,
    target_col: str | None = None,
    regressors: Columns = (),
    layout: str | None = None,
    keyed: bool = False,
) -> Roles:
    """Find the roles that are not given, or raise an InputError that names the option to give.

    A schema is enough where names and types are plain; rows also show whether times repeat. With `keyed`,
    `values` is every numeric column that is neither id nor time.
    """
    if layout not in (None, *LAYOUTS):
        raise InputError(f"layout= (--layout) must be one of {', '.join(LAYOUTS)}, not {layout!r}")
    finder = _Finder(sample.empty_table() if isinstance(sample, pa.Schema) else sample)
    ids, times = finder.claim(id_col, "id_col"), finder.claim(time_col, "time_col")
    target, extra = finder.claim(target_col, "target_col"), finder.claim(regressors, "regressors")
    if layout in ("wide", "rows") and (target or extra):
        raise InputError(f"layout '{layout}' has no target or regressor columns; leave out one or the other")
    if layout in ("wide", "single") and ids:
        raise InputError(f"layout '{layout}' has no id column; leave out id_col= (--id-col) or the layout")

    roles = None
    if layout == "rows" or not (layout or times or target or extra):
        roles = finder.by_row(ids, forced=layout == "rows")
    if roles is None:
        times = times or finder.times(optional=layout in ("wide", "single") or bool(target))
        if not ids and layout in (None, "long"):
            ids = finder.ids(times, needed=layout == "long")
        values = target or finder.values(every=keyed or layout == "wide", one=bool(ids or extra or layout))
        layout = layout or ("long" if ids else "wide" if len(values) > 1 and not keyed else "single")
        roles = Roles(layout, ids, times, values, extra)
    twice = finder.doubled.intersection((*roles.ids, *roles.times, *roles.values, *roles.regressors))
    if twice:
        raise InputError(f"two columns are named '{min(twice)}'; rename one")
    return roles


class _Finder:
    """Hands out a table's columns, each to one role."""

    def __init__(self, table: pa.Table) -> None:
        self.table, self.names = table, table.column_names
        self.position = {name: i for i, name in reversed(list(enumerate(self.names)))}
        self.doubled = {name for i, name in enumerate(self.names) if self.position[name] != i}
        found = column_kinds(table)
        self.free = {name: found[self.position[name]] for name in self.names}
        self.encoded = cache(lambda name: distinct_text(self.column(name)))

    def column(self, name: str) -> pa.ChunkedArray:
        return self.table[self.position[name]]

    def codes(self, names: Sequence[str]) -> list[np.ndarray]:
        return [self.encoded(name)[0] for name in names]

    def fail(self, problem: str, option: str, other: str = "") -> InputError:
        shown = [repr(name[:40]) for name in self.names]
        listed = ", ".join(shown if len(shown) <= 20 else [*shown[:12], "...", *shown[-3:]])
        flag = "--" + option.replace("_", "-")
        return InputError(f"{problem}; give {option}= ({flag}){other}. The columns are {listed}")

    def take(self, names: Sequence[str]) -> tuple[str, ...]:
        for name in names:
            del self.free[name]
        return tuple(names)

    def of_kind(self, *wanted: Kind) -> list[str]:
        return [name for name, kind in self.free.items() if kind in wanted]

    def named(self, words: Sequence[str], among: Sequence[str] | None = None) -> list[str]:
        """The free column that bears the earliest of these names, in a list; exact spelling first."""
        spelled = {known.plain(name): name for name in reversed(list(self.free if among is None else among))}
        return [word if word in self.free else spelled[word] for word in words if word in spelled][:1]

    def claim(self, given: Columns, option: str) -> tuple[str, ...]:
        wanted = [given] if isinstance(given, str) else list(given or ())
        if len(wanted) == 1 and wanted[0] not in self.position:
            wanted = str(wanted[0]).split(",")
        claimed: tuple[str, ...] = ()
        for name in wanted:
            alike = [other for other in self.position if known.plain(other) == known.plain(name)]
            if name not in self.position and len(alike) != 1:
                raise self.fail(f"there is no column '{name}'", option, " one that exists")
            name = name if name in self.position else alike[0]
            if name not in self.free:
                raise self.fail(f"column '{name}' is given two roles", option, " another")
            claimed += self.take([name])
        if option == "target_col" and len(claimed) > 1:
            raise self.fail("only one column can be forecast", option, " just one")
        return claimed

    def by_row(self, ids: tuple[str, ...], *, forced: bool) -> Roles | None:
        """The roles if the headers are times, or are numbered beside a column of distinct ids."""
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
        labels = [name for name in before if self.free[name] in (Kind.TEXT, Kind.NUMBER)]
        labels = [name for name in labels if self.free[name] == Kind.TEXT or known.is_key(name)] or labels
        if not ids and labels:
            best = self.named(known.IDS, labels)
            whole = best and count_groups(self.codes(best)) == len(self.table)
            ids = tuple(best if whole else self.essential(labels))
        if ids and count_groups(self.codes(ids)) < len(self.table) and values is numbered and not forced:
            return None
        return Roles("rows", ids, (), tuple(values))

    def times(self, *, optional: bool) -> tuple[str, ...]:
        dates = [name for name in self.of_kind(Kind.DATE) if known.plain(name) != "cutoff"]
        if exact := self.named(["ds"]):
            return self.take(exact)
        if len(dates) > 1:
            plain = [name for name in dates if known.plain(name) in known.TIMES[:5]]
            if len(plain) != 1:
                raise self.fail(f"{' and '.join(map(repr, dates[:3]))} all hold dates", "time_col")
            dates = plain
        dates = dates or self.named(["date"], self.of_kind(Kind.NUMBER))
        if dates:
            clock = self.of_kind(Kind.CLOCK)[:1] or self.named(["hour"], self.of_kind(Kind.NUMBER))
            timed = clock and matches(self.encoded(dates[0])[1], r":[1-9]|:\d[1-9]|[1-9]0?:").any()
            return self.take(dates if timed else dates + clock)
        if parts := self.named(["year"]):
            parts += self.named(["month"]) or self.named(["quarter"]) or self.named(["week"])
            for word in ("day", "hour", "minute"):
                if known.plain(parts[-1]) == {"day": "month", "hour": "day", "minute": "hour"}[word]:
                    parts += self.named([word])
            return self.take(parts)
        numeric = self.of_kind(Kind.NUMBER)
        if len(self.free) > 1 and (named := self.named(known.TIMES)):
            return self.take(named)
        for name in numeric[:-1][:2]:
            if not known.is_key(name) and self.counts_up(name):
                return self.take([name])
        if optional or len(self.names) == 1:
            return ()
        raise self.fail("no column is plainly the time", "time_col", ", or layout= (--layout) if none is")

    def counts_up(self, name: str) -> bool:
        head = decoded(self.column(name)[:1000]).cast(pa.string()).fill_null("")
        if len(head) < 2 or not matches(head, r"^\s*\d{1,14}\s*$").all():
            return False
        steps = np.diff(np.unique(np.array(head.to_pylist(), np.int64)))
        in_order = np.diff(np.array(head.to_pylist(), np.int64))
        runs = max((in_order == 1).mean(), (in_order == -1).mean())
        return bool(runs >= 0.6 or (len(steps) > 2 and len(steps) < len(head) / 2 and (steps == 1).all()))

    def ids(self, times: tuple[str, ...], *, needed: bool) -> tuple[str, ...]:
        if exact := self.named(["uniqueid"]):
            return self.take(exact)
        rows = len(self.table)
        labels = [n for n in self.of_kind(Kind.TEXT) if not self.is_remark(n) and n != "y"]
        if not self.of_kind(Kind.NUMBER, Kind.EMPTY):
            labels = labels[:-1]  # the last one must be the values, and they will be refused
        keys = [name for name in self.of_kind(Kind.NUMBER, Kind.EMPTY) if known.is_key(name)]
        best = self.named(known.IDS, labels + keys)
        clock = self.codes(times + tuple(self.named(["cutoff"])))
        repeats = bool(times) and count_groups(clock) < 0.9 * rows
        if rows == 0 or not (repeats or needed):
            labels = [name for name in labels if rows == 0 or self.is_steady(name)]
            if best and (rows == 0 or self.is_steady(best[0])):
                return self.take(best)
            if labels and count_groups(self.codes(labels)) == 1:  # one series, or a label beside many
                return self.take(labels[:1]) if len(self.of_kind(Kind.NUMBER)) == 1 else ()
            if len(labels) == 1 and (rows == 0 or known.is_key(labels[0])):
                return self.take(labels)
            if labels:
                other = ", or layout= (--layout) 'single' or 'wide' if it does not"
                raise self.fail(f"column '{labels[0]}' may tell series apart", "id_col", other)
            return ()

        options = [name for name in self.names if name in labels or name in keys]
        if not options:
            if not needed and len(self.of_kind(Kind.NUMBER)) <= 1:
                return ()  # one series with repeated times, for the duplicates option to settle
            other = ", or layout= (--layout) 'single' or 'wide' if there is none"
            raise self.fail("no column is plainly the id, and times repeat", "id_col", other)
        if len(options) > 1:
            pairs = count_groups(self.codes(options) + clock)
            if best and count_groups(self.codes(best) + clock) == pairs:
                return self.take(best)
            options = self.essential(options)
            needs = [
                name
                for name in options
                if count_groups(self.codes([other for other in options if other != name]) + clock) < pairs
            ]
            if any(self.is_steady(name) for name in options if name not in needs) or not needs:
                needs = options if all(map(known.is_key, options)) or len(options) == 1 else []
            if not needs or count_groups(self.codes(needs) + clock) < pairs:
                raise self.fail(f"{' or '.join(map(repr, options[:4]))} could be the id", "id_col")
            options = needs
        return self.take(options)

    def is_remark(self, name: str) -> bool:
        """Whether a column of text is too often empty to be an id, or is a flag or a nested value."""
        if not is_text(decoded(self.column(name)[:0])):
            return True
        codes, text = self.encoded(name)
        if matches(text, r"(?i)^(true|false|yes|no|)$").all() and len(text) > 1:
            return True
        return not known.is_key(name) and np.asarray(pc.equal(text, ""))[codes].sum() > 0.2 * len(codes)

    def is_steady(self, name: str) -> bool:
        """Whether a column stays the same over runs of rows, as an id does and a weekday does not."""
        codes = self.encoded(name)[0]
        return bool(np.count_nonzero(np.diff(codes)) < min(len(codes) / 2, len(self.encoded(name)[1])))

    def essential(self, names: list[str]) -> list[str]:
        """Drop the columns that the others imply, longest text first, so that codes outlast names."""
        groups, kept = count_groups(self.codes(names)), list(names)
        length = {name: pc.mean(pc.utf8_length(self.encoded(name)[1])).as_py() for name in names}
        for name in sorted(names[::-1], key=lambda name: (known.is_key(name), -length[name] * (groups > 1))):
            others = [other for other in kept if other != name]
            if others and count_groups(self.codes(others)) == groups:
                kept = others
        return kept

    def values(self, *, every: bool, one: bool) -> tuple[str, ...]:
        numeric = self.of_kind(Kind.NUMBER, Kind.EMPTY)
        numeric = [name for name in numeric if not known.is_unnamed(name)] or numeric
        if every:
            return self.take(numeric)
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
