"""The forecast distribution at some rows, defined by its quantile function.

On each scale the posterior is Gaussian. The forecast's quantile is the weighted mean of the scales'
quantiles, each taken back to the data's scale, with the normal's quantiles replaced by Student's
where ``df`` is finite. It may be floored at zero, and may be zero with a given probability. With one
raw scale and none of the rest, it is the Gaussian posterior itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import special

from gpts.inference.scales import invert

Array = np.ndarray

# Integrals over the probability are sums over a grid of normal scores.
_SCORES = np.linspace(-6.0, 6.0, 481)
_MASS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# Blocks of this many numbers stay in the cache.
_BLOCK_CELLS = 100_000


def _standard_quantile(probability: Array, df: Array) -> Array:
    """Quantiles of the normal or Student's t, for probabilities (1 or R, k) and degrees of freedom (R,)."""
    if np.isinf(df).all():
        return special.ndtri(probability)
    if len(probability) == 1:
        levels, which = np.unique(df, return_inverse=True)
        return special.stdtrit(levels[:, None], probability)[which]
    return special.stdtrit(df[:, None], probability)


@dataclass(frozen=True)
class Distribution:
    """R rows on M scales. A row without a forecast has NaN weights."""

    powers: tuple[float, ...]
    weight: Array  # (R, M)
    loc: Array  # (R, M), in units, on each scale
    spread: Array  # (R, M)
    df: Array  # (R,)
    unit: Array  # (R,)
    peak: Array  # (R,), the largest value seen, in units
    floor: Array  # (R,), 0 or -inf
    zero: Array  # (R,), the probability of exactly zero, besides what the floor adds

    def __len__(self) -> int:
        return len(self.unit)

    def select(self, rows: Array | slice) -> Self:
        arrays = (item.name for item in fields(self) if item.name != "powers")
        return replace(self, **{name: getattr(self, name)[rows] for name in arrays})

    def _blocks(self, columns: int) -> Iterator[tuple[slice, Self]]:
        size = max(1, _BLOCK_CELLS // max(columns, 1))
        for start in range(0, len(self), size):
            yield slice(start, start + size), self.select(slice(start, start + size))

    def _curve(self, t: Array) -> tuple[Array, Array]:
        """The value in units, before the floor, at standard quantiles t (1 or R, k), and its slope."""
        value = slope = np.zeros((len(self), t.shape[1]))
        with np.errstate(all="ignore"):
            for m, power in enumerate(self.powers):
                weight, spread = self.weight[:, m, None], self.spread[:, m, None]
                if weight.any():
                    own, own_slope = invert(self.loc[:, m, None] + spread * t, power, self.peak[:, None])
                    value = value + np.where(weight == 0, 0.0, weight * own)
                    slope = slope + np.where(weight == 0, 0.0, weight * spread * own_slope)
        return value, slope

    def at(self, probability: Array) -> Array:
        """The quantiles at probabilities (1 or R, k)."""
        value = self._curve(_standard_quantile(probability, self.df))[0]
        if len(rows := np.flatnonzero(self.zero > 0)):
            part, zero = self.select(rows), self.zero[rows, None]
            chosen = probability if len(probability) == 1 else probability[rows]
            above = np.clip((chosen - zero) / np.maximum(1 - zero, 1e-300), 1e-300, 1 - 1e-16)
            value[rows] = np.where(chosen > zero, part._curve(_standard_quantile(above, part.df))[0], 0.0)
        limit = np.finfo(float).max
        with np.errstate(over="ignore"):
            return np.clip(np.maximum(value, self.floor[:, None]) * self.unit[:, None], -limit, limit)

    def quantile(self, q: Sequence[float]) -> Array:
        """(R, len(q))."""
        result = np.empty((len(self), len(q)))
        for rows, part in self._blocks(len(q)):
            result[rows] = part.at(np.asarray(q, dtype=float)[None])
        return result

    def _is_gaussian(self) -> bool:
        plain = np.isinf(self.df) & np.isinf(self.floor) & (self.zero == 0)
        return self.powers[0] == 1 and bool(plain.all()) and not np.nan_to_num(self.weight[:, 1:]).any()

    def mean(self) -> Array:
        if self._is_gaussian():
            return self.weight[:, 0] * self.loc[:, 0] * self.unit
        result = np.empty(len(self))
        for rows, part in self._blocks(len(_SCORES)):
            positive = replace(part, zero=np.zeros(len(part)))
            result[rows] = (1 - part.zero) * (positive.quantile(special.ndtr(_SCORES)) @ _MASS)
        return result

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score: twice the pinball loss, integrated over the levels."""
        if self._is_gaussian():
            error, sd = self.weight[:, 0] * np.abs(y / self.unit - self.loc[:, 0]), self.spread[:, 0]
            with np.errstate(all="ignore"):
                z = np.where(sd > 0, error / sd, np.inf)
                bell = np.sqrt(2 / np.pi) * np.exp(-z * z / 2)
            return self.unit * (error * special.erf(z / np.sqrt(2)) + sd * (bell - 1 / np.sqrt(np.pi)))
        result, levels = np.empty(len(self)), special.ndtr(_SCORES)
        for rows, part in self._blocks(len(_SCORES)):
            error = y[rows, None] - part.quantile(levels)
            result[rows] = 2 * (error * (levels - (error < 0))) @ _MASS
        return result

    def _score(self, y: Array) -> Array:
        """The standard quantile t at which the curve reaches y, by bisection in asinh t."""
        target = (y / self.unit)[:, None]
        if self._is_gaussian():
            with np.errstate(all="ignore"):
                return (target - self.loc[:, :1]) / self.spread[:, :1] * self.weight[:, :1]
        middle = np.zeros_like(target)
        for step in range(52):
            middle += np.sign(target - self._curve(np.sinh(middle))[0]) * 16 * 0.5**step
        return np.sinh(middle)

    def cdf(self, y: Array) -> Array:
        """The probability of a value up to y."""
        continuous = special.stdtr(self.df, self._score(y)[:, 0])
        return np.where(y < self.floor, 0.0, self.zero + (1 - self.zero) * continuous)

    def log_prob(self, y: Array) -> Array:
        """The log density at y; at a floor of zero, the log probability of exactly zero."""
        t = self._score(y)
        slope, t, df = self._curve(t)[1][:, 0], t[:, 0], self.df
        with np.errstate(all="ignore"):
            student = -special.betaln(0.5, df / 2) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(t * t / df)
            standard = np.where(np.isinf(df), -(t * t + np.log(2 * np.pi)) / 2, student)
            density = standard - np.log(slope) - np.log(self.unit) + np.log1p(-self.zero)
            # A forecast without spread is a point mass.
            certain = np.nansum(self.weight * self.spread, axis=1) == 0
            hit = np.where(y == self.quantile([0.5])[:, 0], 0.0, -np.inf) * self.weight.sum(1)
            mass = np.log(self.zero + (1 - self.zero) * special.stdtr(df, t))
        return np.select(
            [certain, y == self.floor, (y < self.floor) | (slope == 0)], [hit, mass, -np.inf], density
        )
