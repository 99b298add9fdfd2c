"""The tasks of the broad benchmark, their windows, and the rules by which each benchmark scores them.

They are read from ``benchmark/`` in the folder that ``GPTS_SHARED`` names.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import sets

Array = np.ndarray

LEVELS = np.arange(1, 10) / 10


class Window(NamedTuple):
    series: pd.DataFrame  # one whole series: ds, y and any covariates
    name: str
    number: int
    cut: int  # the history is the rows before this one


@dataclass(frozen=True)
class Task:
    name: str
    family: str
    benchmark: str  # "gift", "fev", "chronos" or "none"
    file: str
    freq: str
    horizon: int
    n_windows: int
    seasonality: int
    variables: str
    covariates: tuple[str, ...]

    def series(self) -> dict[str, pd.DataFrame]:
        frame = pd.read_parquet(sets.shared_file(f"benchmark/data/{self.file}"))
        return {str(name): own[["ds", "y", *self.covariates]] for name, own in frame.groupby("unique_id")}

    def test_windows(self) -> Iterator[Window]:
        for name, series in self.series().items():
            for number in range(self.n_windows):
                if (cut := len(series) - (self.n_windows - number) * self.horizon) >= 1:
                    yield Window(series, name, number, cut)


def load() -> list[Task]:
    table = pd.read_csv(sets.shared_file("benchmark/tasks.csv"), keep_default_na=False)
    table["covariates"] = [tuple(filter(None, names.split("|"))) for names in table["covariates"]]
    return [Task(**row) for row in table[list(Task.__annotations__)].to_dict("records")]


def published() -> pd.DataFrame:
    """The peers' scores: ``name, model, mase, wql``."""
    return pd.read_csv(sets.shared_file("benchmark/published.csv"))


def naive_error(history: Array, seasonality: int) -> float:
    """The denominator of MASE; NaN where it is zero or unknown."""
    changes = np.abs(history[seasonality:] - history[:-seasonality])
    changes = changes[~np.isnan(changes)]
    return float(changes.mean()) if changes.any() else np.nan


def scores(task: Task, windows: list[Window], quantiles: Array) -> dict[str, float]:
    """MASE, WQL and the coverage of the 80% interval, for ``quantiles`` (windows, horizon, LEVELS)."""
    values = [window.series["y"].to_numpy() for window in windows]
    actual = np.array([y[w.cut : w.cut + task.horizon] for y, w in zip(values, windows, strict=True)])
    scale = np.array(
        [naive_error(y[: w.cut], task.seasonality) for y, w in zip(values, windows, strict=True)]
    )
    error = actual[..., None] - quantiles
    variables = [
        {"series": w.name, "suffix": w.name.rpartition("/")[2]}.get(task.variables, "") for w in windows
    ]
    parts = [
        f"{w.number} {variable}" if task.benchmark == "fev" else ""
        for w, variable in zip(windows, variables, strict=True)
    ]
    points = pd.DataFrame(
        {
            "scaled": (np.abs(error[..., 4]) / scale[:, None]).ravel(),
            "loss": 2 * (error * (LEVELS - (error < 0))).mean(-1).ravel(),
            "size": np.abs(actual).ravel(),
            "covered": ((error[..., 0] >= 0) & (error[..., -1] <= 0)).ravel(),
            "part": np.repeat(parts, task.horizon),
        }
    ).dropna(subset="loss")
    means = points.groupby("part").mean()
    size = means["size"].clip(lower=1) if task.benchmark == "fev" else means["size"]
    return {
        "mase": means["scaled"].mean(),
        "wql": (means["loss"] / size).mean(),
        "coverage": points["covered"].mean(),
    }


def by_family(values: pd.Series, families: pd.Series) -> pd.Series:
    """The geometric mean within each family."""
    return np.exp(np.log(values.dropna()).groupby(families).mean())


def headline(values: pd.Series, families: pd.Series) -> float:
    """The geometric mean within each family, and then over the families."""
    return float(np.exp(np.log(by_family(values, families)).mean()))
