"""The forecast distribution at some rows, defined by its quantile function.

Each expert's posterior is Gaussian under its transform. The forecast's quantile is the weighted mean of the
experts' quantiles, each transformed back, with the normal's quantiles replaced by Student's where ``df`` is
finite. That mean may be calibrated, may jump back to an earlier level in one tail, may get the calendar's
effect, may be bounded, and may be zero with a given probability. With one raw expert and none of the rest, it
is the posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from gpts.compiling import compiled, plain
from gpts.method import bounds
from gpts.method.transforms import LOG, RAW, Transform

Array = np.ndarray

# Integrals over the probability are sums over a grid of normal scores.
_SCORES = np.linspace(-6.0, 6.0, 481)
_MASS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# Blocks of this many numbers stay in the cache.
_BLOCK_CELLS = 100_000
# A jump is spread over this much of the standard quantile, so that the density stays positive.
_RAMP = 0.4


def _standard_quantile(probability: Array, df: Array) -> Array:
    """Quantiles of the normal or Student's t, for probabilities (1 or R, k) and degrees of freedom (R,)."""
    if np.isinf(df).all():
        return special.ndtri(probability)
    if len(probability) == 1 and (df == df[0]).all():
        return special.stdtrit(df[0], probability)
    if len(probability) == 1:
        levels, which = np.unique(df, return_inverse=True)
        return special.stdtrit(levels[:, None], probability)[which]
    return special.stdtrit(df[:, None], probability)


@compiled()
def _add_weighted(total: Array, weight: Array, terms: Array) -> None:
    """A row without weight adds nothing, even if it is NaN."""
    for r in range(len(total)):
        if weight[r] != 0:
            for k in range(total.shape[1]):
                total[r, k] += weight[r] * terms[r, k]


def calibrated(value: Any, center: Any, lower: Any, upper: Any) -> Any:
    """Quantiles stretched on either side of ``center``. Takes arrays or tensors."""
    return center + (value - center).clip(max=0) * lower + (value - center).clip(min=0) * upper


@dataclass(frozen=True)
class Distribution:
    """R rows and M experts. A row without a forecast has NaN weights."""

    transforms: tuple[Transform, ...]
    knots: tuple[Array, ...]  # for each transform, (S, k)
    series: Array  # (R,), each row's index into the knots
    weight: Array  # (R, M)
    mean_of: Array  # (R, M), under each expert's transform of y / unit
    sd_of: Array  # (R, M)
    df: Array  # (R,)
    unit: Array  # (R,)
    highest: Array  # (R,), the largest value used, in units
    floor: Array  # (R,), the least value; not in units
    zero: Array  # (R,), the probability of exactly zero, besides what the floor adds
    hurdle: Array  # (R,), whether the moments are those of the log size, whatever the transform
    calibration: Array | None = None  # (R, 3), the arguments of `calibrated`, in units
    jump: Array | None = None  # (R, 2), a change in units and its probability
    affine: Array | None = None  # (R, 2), a factor and then an offset in units
    soft_bounds: Array | None = None  # (R, 4) in units, for `bounds.bend`
    ceiling: float = np.inf

    def __len__(self) -> int:
        return len(self.unit)

    def select(self, rows: Array | slice) -> Self:
        chosen: dict[str, Any] = {
            name: own[rows] for name, own in vars(self).items() if isinstance(own, np.ndarray)
        }
        return replace(self, **chosen)

    def _blocks(self, columns: int) -> Iterator[tuple[slice, Self]]:
        size = max(1, _BLOCK_CELLS // max(columns, 1))
        for start in range(0, len(self), size):
            yield slice(start, start + size), self.select(slice(start, start + size))

    def expert_curve(self, m: int, t: Array) -> tuple[Array, Array]:
        """Expert m's value in units at standard quantiles t (1 or R, k), and its slope."""
        sd, knots, highest = self.sd_of[:, m, None], self.knots[m][self.series], self.highest[:, None]
        with np.errstate(all="ignore"):
            transformed = self.mean_of[:, m, None] + sd * t
            value, slope = self.transforms[m].inverse(transformed, knots, highest)
            if self.hurdle.any():
                size, size_slope = LOG.inverse(transformed, knots, highest)
                value, slope = np.where(self.hurdle[:, None], (size, size_slope), (value, slope))
            return value, slope * sd

    def jump_curve(self, t: Array) -> tuple[Array, Array]:
        """What the jump adds at standard quantiles t, and its slope. It spares the median."""
        value, slope = np.zeros((2, len(self), t.shape[1]))
        if self.jump is not None and len(rows := np.flatnonzero(self.jump[:, 0])):
            change, chance = self.jump[rows].T[..., None]
            start = np.maximum(-_standard_quantile(chance, self.df[rows]) - _RAMP / 2, 0.0)
            done = (np.sign(change) * (t if len(t) == 1 else t[rows]) - start) / _RAMP
            value[rows], slope[rows] = (
                change * np.clip(done, 0, 1),
                np.abs(change) / _RAMP * ((done > 0) & (done < 1)),
            )
        return value, slope

    def _curve(self, t: Array) -> tuple[Array, Array]:
        """The value in units, before the floor, at standard quantiles t (1 or R, k), and its slope."""
        value, slope = np.zeros((2, len(self), t.shape[1]))
        with np.errstate(all="ignore"):
            for m in np.flatnonzero(self.weight.any(0)).tolist():
                weight, own, own_slope = plain(self.weight[:, m], *self.expert_curve(m, t))
                _add_weighted(value, weight, own)
                _add_weighted(slope, weight, own_slope)
            if self.calibration is not None:
                center, lower, upper = self.calibration.T[..., None]
                value, slope = (
                    calibrated(value, center, lower, upper),
                    slope * np.where(value < center, lower, upper),
                )
        if self.jump is not None:
            change, steepness = self.jump_curve(t)
            value, slope = value + change, slope + steepness
        if self.affine is not None:
            value, slope = value * self.affine[:, :1] + self.affine[:, 1:], slope * self.affine[:, :1]
        if self.soft_bounds is not None:
            value, flatness = bounds.bend(value, self.soft_bounds)
            slope = slope * flatness
        return value, slope

    def center_and_width(self) -> tuple[Array, Array]:
        """In units: the value at t = 0, and half the distance from t = -1 to 1."""
        low, center, high = self._curve(np.array([[-1.0, 0.0, 1.0]]))[0].T
        return center, (high - low) / 2

    def standard_quantiles(self, probability: Array) -> tuple[Array, Array]:
        """For probabilities (1 or R, k): the standard quantiles t, and which are not the mass at zero."""
        t = _standard_quantile(probability, self.df)
        if len(rows := np.flatnonzero(self.zero > 0)):
            zero, t = self.zero[rows, None], np.broadcast_to(t, (len(self), t.shape[1])).copy()
            above = ((probability if len(probability) == 1 else probability[rows]) - zero) / np.maximum(
                1 - zero, 1e-300
            )
            t[rows] = _standard_quantile(
                np.where(above > 0, np.clip(above, 1e-16, 1 - 1e-16), 0.5), self.df[rows]
            )
        return t, (probability > self.zero[:, None]) | (self.zero[:, None] == 0)

    def at(self, probability: Array) -> Array:
        """The quantiles at probabilities (1 or R, k)."""
        t, continuous = self.standard_quantiles(probability)
        value, limit = np.where(continuous, self._curve(t)[0], 0.0), np.finfo(float).max
        with np.errstate(over="ignore"):
            return np.clip(
                value * self.unit[:, None], np.maximum(self.floor[:, None], -limit), min(self.ceiling, limit)
            )

    def quantile(self, q: Sequence[float]) -> Array:
        """(R, len(q))."""
        result = np.empty((len(self), len(q)))
        for rows, part in self._blocks(len(q)):
            result[rows] = part.at(np.asarray(q, dtype=float)[None])
        return result

    def _is_gaussian(self) -> bool:
        simple = np.isinf(self.df) & np.isinf(self.floor) & (self.zero == 0)
        alone = self.transforms[0] == RAW and not np.nan_to_num(self.weight[:, 1:]).any()
        changes = (self.calibration, self.jump, self.affine, self.soft_bounds)
        return alone and bool(simple.all()) and all(change is None for change in changes)

    def mean(self) -> Array:
        if self._is_gaussian():
            return self.weight[:, 0] * self.mean_of[:, 0] * self.unit
        result = np.empty(len(self))
        for rows, part in self._blocks(len(_SCORES)):
            positive = replace(part, zero=np.zeros(len(part)))
            result[rows] = (1 - part.zero) * (positive.quantile(special.ndtr(_SCORES)) @ _MASS)
            result[rows] += part.zero * np.clip(0.0, part.floor, part.ceiling)
        return np.clip(result, self.floor, self.ceiling)

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score: twice the pinball loss, integrated over the levels."""
        if self._is_gaussian():
            error, sd = self.weight[:, 0] * np.abs(y / self.unit - self.mean_of[:, 0]), self.sd_of[:, 0]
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
                return (target - self.mean_of[:, :1]) / self.sd_of[:, :1] * self.weight[:, :1]
        middle = np.zeros_like(target)
        for step in range(52):
            middle += np.sign(target - self._curve(np.sinh(middle))[0]) * 16 * 0.5**step
        return np.sinh(middle)

    def cdf(self, y: Array) -> Array:
        """The probability of a value up to y."""
        continuous = special.stdtr(self.df, self._score(y)[:, 0])
        return np.select(
            [y < self.floor, y >= self.ceiling], [0.0, 1.0], self.zero + (1 - self.zero) * continuous
        )

    def log_prob(self, y: Array) -> Array:
        """The log density at y; at the floor or the ceiling, the log probability of exactly that value."""
        t = self._score(y)
        slope, t, df = self._curve(t)[1][:, 0], t[:, 0], self.df
        with np.errstate(all="ignore"):
            student = -special.betaln(0.5, df / 2) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(t * t / df)
            standard = np.where(np.isinf(df), -(t * t + np.log(2 * np.pi)) / 2, student)
            density = standard - np.log(slope) - np.log(self.unit) + np.log1p(-self.zero)
            # A forecast without spread is a point mass.
            certain = np.nansum(self.weight * self.sd_of, axis=1) == 0
            hit = np.where(y == self.quantile([0.5])[:, 0], 0.0, -np.inf) * self.weight.sum(1)
            mass = np.log(self.zero + (1 - self.zero) * special.stdtr(df, t))
            top = np.log((1 - self.zero) * special.stdtr(df, -t))
        beyond = (y < self.floor) | (y > self.ceiling) | (slope == 0)
        return np.select(
            [certain, y == self.floor, y == self.ceiling, beyond], [hit, mass, top, -np.inf], density
        )
