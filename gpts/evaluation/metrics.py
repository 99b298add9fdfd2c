"""The scores themselves: from distributions and outcomes, row by row, to a table."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpts.errors import GptsWarning, InputError
from gpts.evaluation.denominators import group_mean
from gpts.evaluation.stated import Predictive, Stated

DECILES = np.arange(1, 10) / 10


@dataclass(frozen=True)
class Outcomes:
    """What happened at each forecast row, and the scales of the training part that the row followed."""

    ids: pd.Index  # (S,) distinct
    series: np.ndarray  # (rows,) index into `ids`
    y: np.ndarray  # (rows,) NaN for a row to skip
    scales: tuple[np.ndarray, np.ndarray] | None  # `training_scales`, repeated to (rows,)


def some_of(ids: pd.Index, series: np.ndarray) -> str:
    """A count of series and the first few ids, for a message."""
    distinct = np.unique(series)
    names = ", ".join(repr(str(name)) for name in ids.take(distinct[:3]))
    return f"{len(distinct)} series ({names}{', ...' * (len(distinct) > 3)})"


def _losses(model: Predictive, y: np.ndarray, level: Sequence[float]) -> dict[str, np.ndarray]:
    """Each score's term for each row, before scaling; NaN where the row has no outcome or no forecast."""
    tails = 0.5 - np.asarray(level, float) / 200
    quantiles = model.quantile([*DECILES.tolist(), *tails.tolist(), *(1 - tails).tolist()])
    deciles, lows, highs = np.split(quantiles, [9, 9 + len(tails)], axis=1)
    error = np.abs(y - (model.point if isinstance(model, Stated) else deciles[:, 4]))
    above = y[:, None] - deciles
    outcome = np.nan_to_num(y)  # A distribution is not asked about a missing outcome.
    losses = {"MAE": error, "CRPS": model.crps(outcome), "LL": model.log_prob(outcome), "MASE": error}
    losses["WQL"] = 2 * np.maximum(DECILES * above, (DECILES - 1) * above).mean(axis=1)
    for percent, low, high in zip(level, lows.T, highs.T, strict=True):
        losses[f"coverage-{percent:g}"] = np.where(np.isnan(low + high), np.nan, (low <= y) & (y <= high))
    return {name: np.where(np.isnan(error), np.nan, loss) for name, loss in losses.items()}


def _scaled(name: str, loss: np.ndarray, scales: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray | None:
    """The terms on the scale that the score is defined on; None if that needs an absent training part."""
    if name not in ("MAE", "CRPS", "LL", "MASE"):
        return loss
    if scales is None:
        return None
    sd, naive_error = scales
    return loss + np.log(sd) if name == "LL" else loss / (naive_error if name == "MASE" else sd)


def _means(name: str, terms: np.ndarray, y: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    means = group_mean(terms, groups, count)
    if name != "WQL":
        return means
    size = group_mean(np.where(np.isnan(terms), np.nan, np.abs(y)), groups, count)
    return means / np.where(size > 0, size, np.nan)


def _overall(name: str, terms: np.ndarray, outcomes: Outcomes, by_series: np.ndarray) -> float:
    if name == "WQL" or name.startswith("coverage"):
        return _means(name, terms, outcomes.y, np.zeros_like(outcomes.series), 1)[0]
    defined = by_series[~np.isnan(by_series)]
    return float((np.mean if name == "MASE" else np.median)(defined)) if len(defined) else np.nan


def _score_one(
    label: str,
    model: Predictive,
    outcomes: Outcomes,
    level: Sequence[float],
    by_series: bool,
    notes: list[str],
) -> pd.DataFrame:
    ids, series, y = outcomes.ids, outcomes.series, outcomes.y
    losses = _losses(model, y, level)
    scored = ~np.isnan(losses["MAE"])
    if (absent := ~scored & ~np.isnan(y)).any():
        notes.append(f"{label!r} has no forecast for {absent.sum()} rows of {some_of(ids, series[absent])}")
    points = np.bincount(series[scored], minlength=len(ids))
    totals = {"series": [(points > 0).sum()], "points": [points.sum()]}
    table: dict[str, Any] = {"points": points} if by_series else totals
    for name, loss in losses.items():
        terms = _scaled(name, loss, outcomes.scales)
        if terms is None or np.isnan(loss).all():
            continue
        if (absent := scored & np.isnan(loss)).any():
            notes.append(
                f"{label!r} gives no {name} for {absent.sum()} rows of {some_of(ids, series[absent])}"
            )
        means = _means(name, terms, y, series, len(ids))
        if name == "WQL" and by_series and (zeros := np.flatnonzero(np.isnan(means) & (points > 0))).size:
            notes.append(
                f"WQL is undefined for {some_of(ids, zeros)} with no quantiles or only zeros to forecast"
            )
        table[name] = means if by_series else [_overall(name, terms, outcomes, means)]
    return pd.DataFrame(table)


def _scale_notes(outcomes: Outcomes) -> list[str]:
    causes = (
        "MAE, CRPS and LL leave out {} whose training part is constant or absent",
        "MASE leaves out {} whose training part is absent, within one season, or the same every season",
    )
    undefined = [np.isnan(scale) & ~np.isnan(outcomes.y) for scale in outcomes.scales or ()]
    return [
        cause.format(f"{rows.sum()} rows of {some_of(outcomes.ids, outcomes.series[rows])}")
        for cause, rows in zip(causes, undefined, strict=False)
        if rows.any()
    ]


def score(
    models: Mapping[str, Predictive],
    outcomes: Outcomes,
    *,
    level: Sequence[float] = (80, 95),
    by_series: bool = False,
    ids: Mapping[str, pd.Index] | None = None,
    notes: Sequence[str] = (),
) -> pd.DataFrame:
    """The table of `evaluate`. One warning gives the caller's ``notes`` and all that is left out."""
    if np.isnan(outcomes.y).all():
        raise InputError("; ".join(["no forecast has an actual value to be scored against", *notes]))
    notes = [*notes, *_scale_notes(outcomes)]
    tables = []
    for label, model in models.items():
        table = _score_one(label, model, outcomes, level, by_series, notes)
        if by_series:
            for place, (name, column) in enumerate((ids or {"unique_id": outcomes.ids}).items()):
                table.insert(place, name, column)
        table.insert(0, "model", label)
        tables.append(table)
    if notes:
        warnings.warn("; ".join(dict.fromkeys(notes)), GptsWarning, stacklevel=3)
    result = pd.concat(tables, ignore_index=True)
    order = ["MAE", "CRPS", "LL", "MASE", "WQL", *dict.fromkeys(f"coverage-{percent:g}" for percent in level)]
    return result[[name for name in result if name not in order] + [name for name in order if name in result]]
