"""Which columns hold the ids, the times and the values, and how the series are laid out."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from gpts.errors import InputError
from gpts.io.finder import Columns, Finder
from gpts.io.timing import find_crossed, find_spread, find_times

LAYOUTS = ("long", "single", "wide", "rows")


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the file. With no `times`, the rows count from 1."""

    layout: str  # one of LAYOUTS, or "spread" for a row per year or day and a column per part of it
    ids: tuple[str, ...]
    times: tuple[str, ...]
    values: tuple[str, ...]
    regressors: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()  # the regressors that hold categories
    country: tuple[str, ...] = ()  # the column for holidays, if any, which may have another role too
    offsets: tuple[np.timedelta64, ...] = ()  # in "spread", how far into its row each of `values` starts

    @property
    def columns(self) -> list[str]:
        """Every column that has a role."""
        return list(dict.fromkeys((*self.ids, *self.times, *self.values, *self.regressors, *self.country)))

    def __str__(self) -> str:
        ids, times = (" + ".join(map(repr, part)) for part in (self.ids, self.times))
        time = f"time {times}" if times else "times count from 1"
        span = " to ".join(map(repr, dict.fromkeys(self.values[:1] + self.values[-1:])))
        return {
            "long": f"long, id {ids}, {time}, value {span}",
            "single": f"one series, {time}, value {span}",
            "wide": f"a column per series ({span}), {time}",
            "spread": f"times across columns{ids and ', id ' + ids}, {time} + {span}",
            "rows": f"a row per series, id {ids or 'by position'}, times {span}",
        }[self.layout]


def find_roles(
    sample: pa.Table | pa.Schema,
    *,
    id_col: Columns = None,
    time_col: Columns = None,
    target_col: str | None = None,
    regressors: Columns = (),
    categorical: Columns = None,
    country_col: str | None = None,
    layout: str | None = None,
    keyed: bool = False,
) -> Roles:
    """Find the roles that are not given, or raise an InputError that names the option to give.

    A schema is enough where names and types are plain; rows also show whether times repeat. With `keyed`,
    `values` is every numeric column that is neither id nor time.
    """
    if layout not in (None, *LAYOUTS):
        raise InputError(f"layout= (--layout) must be one of {', '.join(LAYOUTS)}, not {layout!r}")
    finder = Finder(sample.empty_table() if isinstance(sample, pa.Schema) else sample)
    ids, times = finder.claim(id_col, "id_col"), finder.claim(time_col, "time_col")
    target, extra = finder.claim(target_col, "target_col"), finder.claim(regressors, "regressors")
    if layout in ("wide", "rows") and (target or extra):
        raise InputError(f"layout '{layout}' has no target or regressor columns; leave out one or the other")
    if layout in ("wide", "single") and ids:
        raise InputError(f"layout '{layout}' has no id column; leave out id_col= (--id-col) or the layout")

    by_row, plain = None, not (layout or target or extra or keyed)
    times, spread = find_crossed(finder) if plain and not times else (times, {})
    if layout == "rows" or not (layout or times or target or extra):
        by_row = finder.by_row(ids, forced=layout == "rows")
    if by_row:
        roles = Roles("rows", by_row[0], (), by_row[1])
    else:
        times = times or find_times(finder, optional=layout in ("wide", "single") or bool(target))
        if not ids and layout in (None, "long"):
            ids = finder.ids(times, needed=layout == "long", valued=not (spread or (keyed and extra)))
        if plain and (spread := spread or find_spread(finder, times)):
            layout, target = "spread", tuple(spread)
        values = target or finder.values(every=keyed or layout == "wide", one=bool(ids or extra or layout))
        layout = layout or ("long" if ids else "wide" if len(values) > 1 and not keyed else "single")
        categories = finder.categorical(extra, categorical)
        roles = Roles(layout, ids, times, values, extra, categories, offsets=tuple(spread.values()))
    if country_col is not None and (country := finder.spelled(country_col)) is not None:
        if roles.layout not in ("long", "single"):
            raise InputError(f"a column of countries needs a row for each series and time, not {roles}")
        roles = replace(roles, country=(country,))
    if clash := {"unique_id", "ds", "y"}.intersection(() if keyed else roles.regressors):
        raise InputError(f"a regressor cannot be named '{min(clash)}'; rename the column")
    if twice := finder.doubled.intersection(roles.columns):
        raise finder.fail(f"two columns are named '{min(twice)}'", "target_col", " another, or rename one")
    return roles
