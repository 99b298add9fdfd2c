"""Validation windows. They are cut from training parts, or from data that has no test part."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

import gpts
from benchmarks import sets
from gpts.data import build_panel
from gpts.inference.plan import Collection
from gpts.inference.prediction import Targets
from gpts.workflow.state import collection

Array = np.ndarray

# Errors at nearby steps are so alike that a few steps of each window say as much as all of them.
_STEPS = 8


@dataclass(frozen=True)
class Window:
    values: Array
    actual: Array  # what follows, up to the horizon
    scale: float  # the denominator of MASE
    steps_per_year: float
    seasons: Array


@dataclass(frozen=True)
class Source:
    name: str
    weight: float  # its share of the loss, and of the windows drawn
    windows: Callable[[], list[Window]]


def _cut(
    frame: pd.DataFrame, h: int, period: int, cuts: Array, freq: str | None, longest: int
) -> Iterator[Window]:
    data = collection(build_panel(frame, freq=freq, duplicates="mean"), None)
    for i in np.flatnonzero(data.regular):
        rows = slice(*data.offsets[i : i + 2])
        values = np.full(int(data.positions[rows][-1]) + 1, np.nan)
        values[data.positions[rows].astype(int)] = data.values[rows]
        for cut in cuts[cuts < len(values)]:
            past, actual = values[:-cut][-longest:], values[-cut:][:h]
            changes = np.abs(past[period:] - past[:-period])
            enough = np.isfinite(past).sum() >= max(9, 2 * period, 1.25 * h) and np.isfinite(past[-1])
            if enough and np.isfinite(actual).mean() > 0.8 and np.nansum(changes) > 0:
                yield Window(past, actual, np.nanmean(changes), data.steps_per_year[i], data.seasons[i])


@cache
def _own(name: str, multiples: tuple[float, ...] = (0.5, 1, 1.5, 2)) -> list[Window]:
    """A collection's training part, cut some multiples of its horizon before its end."""
    found = sets.load(name)
    cuts = np.round(np.array(multiples) * found.horizon).astype(int)
    return list(_cut(found.train, found.horizon, found.mase_period, cuts, found.freq, 10_000))


@cache
def _recast(name: str, freq: str, h: int, longest: int) -> list[Window]:
    """A training part without seasons, standing in for prices and stocks at another frequency."""
    frame = sets.load(name).train
    frame = frame.assign(ds=frame.groupby("unique_id", observed=True).cumcount())
    return list(_cut(frame, h, 1, h * np.arange(1, 4), freq, longest))


def _frame(origin: str) -> pd.DataFrame:
    return sets.load(origin).train if origin in sets.NAMES else gpts.read(sets.shared_file(f"data/{origin}"))


@cache
def _rolling(
    origins: tuple[str, ...], rule: str | None, h: int, period: int, count: int, longest: int
) -> list[Window]:
    """``count`` windows from each series of some files or training parts, averaged to ``rule``."""
    windows = []
    for origin in origins:
        frame = _frame(origin).dropna()
        if rule:
            means = frame.set_index("ds").groupby("unique_id", observed=True)["y"].resample(rule).mean()
            frame = means.groupby(level=0, group_keys=False).apply(lambda y: y.iloc[1:-1]).reset_index()
        length = frame.groupby("unique_id", observed=True).size().median()
        cuts = np.unique(np.linspace(h, max(0.4 * length, h), count).astype(int))
        windows += _cut(frame, h, period, cuts, None, longest)
    return windows


def _competitions(step: str) -> list[Source]:
    return [Source(name, 1.0, partial(_own, f"{name}-{step}")) for name in ("m1", "m3", "tourism")]


_LOADS = ("wild/pjm_ekpc_hourly.csv", "wild/hourly_consumption_decimal_comma.csv")
_SIX_HOURLY = ("uci-6h", "gefcom-6h")
_FAST = ("elecdemand.tsf", "wild/prophet_yosemite_temps.csv")
SOURCES = {
    # The competitions' yearly series are short; the World Bank's keep the priors fit for long ones.
    "yearly": [
        *_competitions("yearly"),
        Source("world bank", 0.5, partial(_rolling, ("wild/worldbank_WDIData.csv",), None, 6, 1, 4, 1000)),
    ],
    "quarterly": _competitions("quarterly"),
    "monthly": _competitions("monthly"),
    "weekly": [
        Source("m4-weekly", 1.0, partial(_own, "m4-weekly", (1, 2, 3, 4))),
        Source("nn5 by week", 0.3, partial(_rolling, ("nn5-daily",), "W", 8, 1, 4, 1000)),
        Source("loads by week", 0.1, partial(_rolling, _LOADS, "W", 13, 1, 20, 1000)),
    ],
    "daily": [
        Source("nn5", 1.0, partial(_own, "nn5-daily", (1, 1.5, 2, 2.5, 3))),
        Source("m4-weekly as days", 0.4, partial(_recast, "m4-weekly", "D", 14, 500)),
        Source("6-hourly by day", 0.3, partial(_rolling, _SIX_HOURLY, "D", 28, 1, 4, 1000)),
        Source(
            "loads and visits by day",
            0.2,
            partial(_rolling, (*_LOADS, "wild/prophet_wp_log_peyton_manning.csv"), "D", 28, 1, 20, 1200),
        ),
    ],
    "subdaily": [
        Source("m4-hourly", 1.0, partial(_own, "m4-hourly", (1, 1.5, 2, 2.5, 3, 3.5, 4))),
        Source("6-hourly", 0.2, partial(_rolling, _SIX_HOURLY, None, 42, 4, 6, 1000)),
        Source("hourly loads", 0.15, partial(_rolling, _LOADS, None, 48, 24, 40, 1000)),
        Source("half-hourly", 0.05, partial(_rolling, _FAST, "30min", 96, 48, 20, 1400)),
    ],
}


@dataclass(frozen=True)
class Sample:
    """W windows as a collection, with some steps of each to forecast."""

    data: Collection
    targets: Targets
    actual: Array  # (W, steps), NaN where unknown
    scale: Array  # (W,)
    source: Array  # (W,), an index into ``sources``
    sources: list[Source]


def draw(sources: list[Source], count: int, seed: int) -> Sample:
    """Up to ``count`` windows, from each source by its weight."""
    rng, total = np.random.default_rng(seed), sum(source.weight for source in sources)
    chosen: list[Window] = []
    origin = []
    for index, source in enumerate(sources):
        pool = source.windows()
        picks = rng.permutation(len(pool))[: max(8, round(count * source.weight / total))]
        chosen += [pool[k] for k in picks]
        origin += [index] * len(picks)
    lengths = np.array([len(w.values) for w in chosen])
    steps = np.array([(np.arange(_STEPS) + rng.random()) * len(w.actual) / _STEPS for w in chosen]).astype(
        int
    )
    data = Collection(
        offsets=np.concatenate([[0], lengths.cumsum()]),
        values=np.concatenate([w.values for w in chosen]),
        positions=np.concatenate([np.arange(n, dtype=float) for n in lengths]),
        regressors=np.empty((lengths.sum(), 0)),
        regular=np.ones(len(chosen), bool),
        steps_per_year=np.array([w.steps_per_year for w in chosen]),
        seasons=np.array([w.seasons for w in chosen]),
    )
    positions = (lengths[:, None] + steps).ravel().astype(float)
    targets = Targets(np.repeat(np.arange(len(chosen)), _STEPS), positions, np.empty((len(positions), 0)))
    actual = np.array([w.actual[at] for w, at in zip(chosen, steps, strict=True)])
    return Sample(data, targets, actual, np.array([w.scale for w in chosen]), np.array(origin), sources)
