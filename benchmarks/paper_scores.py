"""The paper's three scores for gpts and its peers, and the table cells with their significance marks."""

from collections.abc import Mapping, Sequence

import pandas as pd

import gpts
from benchmarks import peers
from benchmarks.sets import Collection

METRICS = ["MAE", "CRPS", "LL"]
Figures = tuple[float, float, float]


def by_series(
    data: Collection,
    configs: Mapping[str, str],
    peer_names: Sequence[str],
    seasons: Sequence[int],
    cached_only: bool,
) -> pd.DataFrame:
    """A row per model and series. ``configs`` maps a model's name to a preset or a file."""
    tables = []
    for name, config in configs.items():
        model = gpts.Forecaster(config=config, freq=data.freq).fit(data.train)
        tables.append(gpts.evaluate(model, data.test, by_series=True).assign(model=name))
    for peer in peer_names:
        if cached_only and not peers.is_cached(peer, data.train, data.horizon, seasons):
            print(f"{peer} is left out on {data.name}: its forecasts are not all computed.\n")
            continue
        forecast = peers.forecast(peer, data.train, data.test, seasons)
        tables.append(gpts.evaluate(forecast, data.test, train=data.train, gaussian=True, by_series=True))
    return pd.concat(tables, ignore_index=True)[["model", "unique_id", *METRICS]]


def legend(reference: str) -> str:
    return (
        "Medians over series, on the standardised scale. Lower MAE and CRPS and higher LL are better. "
        f"Marks come from the Bayesian signed-rank test against {reference} (rope 0.01, at 95%): "
        "\\* worse than it, † better, ≈ practically equivalent. The test pairs the series, so it can "
        "disagree with the order of the medians.\n"
    )


def _mark(scores: pd.DataFrame, reference: str, model: str, metric: str) -> str:
    if model == reference:
        return ""
    test = gpts.compare(scores, reference, model, metric=metric)
    marks = ((" \\*", test.better), (" †", test.worse), (" ≈", test.equivalent))
    return next((mark for mark, probability in marks if probability > 0.95), "")


def rows(label: str, scores: pd.DataFrame, reference: str, paper: Mapping[str, Figures]) -> list[list[str]]:
    """For each model: the set, the model, its medians with their marks, and the paper's figures."""
    lines = []
    for model, part in scores.groupby("model", sort=False):
        cells = [
            f"{part[metric].median():.3f}{_mark(scores, reference, model, metric)}" for metric in METRICS
        ]
        printed = " / ".join(f"{figure:.2f}" for figure in paper.get(model, ()))
        lines.append([f"{label} ({part['MAE'].count()})", model, *cells, printed])
    return lines
