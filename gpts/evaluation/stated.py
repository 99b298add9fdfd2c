"""Forecasts in the form that the scores take: a distribution for each row, on the data's own scale."""

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from gpts.data.rows import column, numbers
from gpts.errors import GptsWarning, InputError

_BOUND = re.compile(r"(?P<model>.+)-(?P<kind>lo|hi|q)-(?P<number>\d*\.?\d+(?:e-\d+)?)")


class Predictive(Protocol):
    """NaN stands for what is not known."""

    def quantile(self, q: Sequence[float]) -> np.ndarray:
        """(rows, len(q))"""

    def crps(self, y: np.ndarray) -> np.ndarray:
        """(rows,)"""

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        """(rows,)"""


@dataclass(frozen=True)
class Gaussian:
    """Independent normal distributions. A standard deviation of zero is a point mass."""

    mean: np.ndarray
    sd: np.ndarray

    def quantile(self, q: Sequence[float]) -> np.ndarray:
        z = ndtri(q)
        return self.mean[:, None] + np.where(z == 0, 0, self.sd[:, None] * z)

    def crps(self, y: np.ndarray) -> np.ndarray:
        """The closed form of Gneiting and Raftery (2007)."""
        error = np.abs(y - self.mean)
        with np.errstate(all="ignore"):
            z = error / self.sd
            spread = np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - 1 / np.sqrt(np.pi)
            return np.where(self.sd == 0, error, error * (2 * ndtr(z) - 1) + self.sd * spread)

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            z = (y - self.mean) / self.sd
            return np.where(np.isinf(z), -np.inf, -(z * z + np.log(2 * np.pi)) / 2 - np.log(self.sd))


@dataclass(frozen=True)
class Stated:
    """What a frame says of one model. ``rest`` supplies all that the frame does not state."""

    point: np.ndarray
    quantiles: dict[float, np.ndarray]
    rest: Gaussian

    def quantile(self, q: Sequence[float]) -> np.ndarray:
        result = self.rest.quantile(q)
        for i, probability in enumerate(q):
            result[:, i] = self.quantiles.get(_rounded(probability), result[:, i])
        return result

    def crps(self, y: np.ndarray) -> np.ndarray:
        return self.rest.crps(y)

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        return self.rest.log_prob(y)


def _rounded(probability: float) -> float:
    return round(float(probability), 10)


def _probability(kind: str, number: float) -> float:
    if kind == "q":  # utilsforecast writes percentages
        return _rounded(number if number < 1 else number / 100)
    return _rounded(0.5 + number / 200 * (1 if kind == "hi" else -1))


def _implied_sd(name: str, point: np.ndarray, quantiles: dict[float, np.ndarray]) -> np.ndarray:
    """The standard deviation that the widest central interval implies; NaN without one."""
    tails = [q for q in quantiles if 0 < q < 0.5 and _rounded(1 - q) in quantiles]
    if not tails:
        return np.full(len(point), np.nan)
    tail = min(tails)
    low, high = quantiles[tail], quantiles[_rounded(1 - tail)]
    if (high < low).any():
        raise InputError(f"model {name!r} has a lower bound above its upper bound: correct the forecast")
    skewed = np.abs((high - point) - (point - low)) > 0.1 * (high - low)
    if skewed.any():
        warnings.warn(
            f"gaussian=True, but {skewed.sum()} of {len(point)} intervals of {name!r} are not centred on the "
            "forecast, so its CRPS and LL are only approximate",
            GptsWarning,
            stacklevel=5,
        )
    return (high - low) / (-2 * ndtri(tail))


def models_in(frame: pd.DataFrame, keys: Collection[str], gaussian: bool) -> dict[str, Stated]:
    """Models of a frame in Nixtla's convention: each numeric column but the ``keys``, with its bounds."""
    points: dict[str, np.ndarray] = {}
    bounds: dict[str, dict[float, np.ndarray]] = {}
    for name, dtype in frame.dtypes.items():
        if name in keys or dtype.kind not in "iuf":
            continue
        values = numbers(column(frame, name, "a model", "the forecast"), "row {} of the forecast".format)
        if match := _BOUND.fullmatch(str(name)):
            probability = _probability(match["kind"], float(match["number"]))
            bounds.setdefault(match["model"], {})[probability] = values
        else:
            points[str(name)] = values
    models = {}
    for name in points | bounds:
        quantiles = bounds.get(name, {})
        point = points.get(name, quantiles.get(0.5))
        if point is None:
            raise InputError(f"the forecast has bounds for {name!r} but no column {name!r}: add it")
        sd = _implied_sd(name, point, quantiles if gaussian else {})
        models[name] = Stated(point, quantiles, Gaussian(point, sd))
    if not models:
        raise InputError(f"the forecast has no numeric column for a model, only {list(frame.columns)}")
    return models
