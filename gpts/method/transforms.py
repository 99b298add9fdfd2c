"""The transforms that a series is fitted under, and their inverses. The user's columns call each a scale."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

Array = np.ndarray

#: Above this multiple of the largest value used, the inverse of a log or a root continues as a straight
#: line, so that no forecast or bound explodes.
KNEE = 1.3


class Transform(ABC):
    """A monotone map of a batch (B, n). What it learns from each series is held in ``knots`` (B, k)."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def concavity(self) -> float:
        """0 for the values themselves and 1 for their logarithms."""
        return 0.0

    def admits(self, lowest: Array) -> Array:
        """Whether series with these lowest values can be transformed."""
        return ~np.isnan(lowest)

    def rescaling(self, unit: Array) -> Array:
        """(2, S): the factor and the offset from the transform of y / unit to that of y."""
        return np.stack([np.ones_like(unit), np.zeros_like(unit)])

    def learn(self, values: Array) -> Array:
        return np.empty((len(values), 0))

    @abstractmethod
    def forward(self, values: Array, knots: Array) -> Array: ...

    @abstractmethod
    def inverse(self, transformed: Array, knots: Array, highest: Array) -> tuple[Array, Array]:
        """The value and its derivative by ``transformed``, for series whose largest value is ``highest``."""


@dataclass(frozen=True)
class Power(Transform):
    """log y for power 0 and y^power otherwise; standardising absorbs the rest of Box and Cox's form."""

    power: float

    @property
    def name(self) -> str:
        return {1.0: "raw", 0.5: "sqrt", 0.0: "log"}.get(self.power, f"power_{self.power:g}")

    @property
    def concavity(self) -> float:
        return 1 - self.power

    def admits(self, lowest: Array) -> Array:
        if self.power == 1:
            return super().admits(lowest)
        return lowest > 0 if self.power == 0 else lowest >= 0

    def rescaling(self, unit: Array) -> Array:
        return np.stack([unit**self.power, np.log(unit) * (self.power == 0)])

    def has_density(self, lowest: Array) -> Array:
        """Whether the derivative is finite at every value, so that fits under several powers compare."""
        return self.admits(lowest) & ((lowest > 0) | (self.power == 1))

    def forward(self, values: Array, knots: Array) -> Array:
        if self.power == 1:
            return values
        return np.log(values) if self.power == 0 else values**self.power

    def inverse(self, transformed: Array, knots: Array, highest: Array) -> tuple[Array, Array]:
        if self.power == 1:
            return transformed, np.ones_like(transformed)
        bent = np.minimum(transformed, self.forward(KNEE * highest, knots))
        if self.power == 0:
            value = slope = np.exp(bent)
        else:
            root = np.maximum(bent, 0)
            value, slope = root ** (1 / self.power), root ** (1 / self.power - 1) / self.power
        return value + slope * (transformed - bent), slope

    def log_jacobian(self, values: Array) -> Array:
        """The log derivative of `forward`, summed over each row's observations."""
        if self.power == 1:
            return np.zeros(len(values))
        return np.nansum((self.power - 1) * np.log(values) + np.log(self.power or 1.0), axis=1)


@dataclass(frozen=True)
class Ranks(Transform):
    """Normal scores: piecewise linear through the series' quantiles, and straight beyond the outer ones."""

    name = "ranks"
    _SCORES = np.linspace(-2.5, 2.5, 21)

    def learn(self, values: Array) -> Array:
        return quantiles(values, special.ndtr(self._SCORES))

    def _tail_slope(self, knots: Array) -> Array:
        return (knots[:, -1:] - knots[:, :1]) / np.ptp(self._SCORES)

    def forward(self, values: Array, knots: Array) -> Array:
        scores = np.empty_like(values)
        for row, own in enumerate(knots):
            # Tied quantiles share the score in the middle of their range.
            distinct, first, counts = np.unique(own, return_index=True, return_counts=True)
            middle = special.ndtri(special.ndtr(self._SCORES[[first, first + counts - 1]]).mean(0))
            scores[row] = np.interp(values[row], distinct, middle)
        return np.where(np.isnan(values), np.nan, scores)

    def inverse(self, transformed: Array, knots: Array, highest: Array) -> tuple[Array, Array]:
        inside, gap = (
            np.clip(transformed, self._SCORES[0], self._SCORES[-1]),
            self._SCORES[1] - self._SCORES[0],
        )
        index = np.minimum(
            np.nan_to_num((inside - self._SCORES[0]) / gap).astype(np.intp), len(self._SCORES) - 2
        )
        low, high = np.take_along_axis(knots, index, 1), np.take_along_axis(knots, index + 1, 1)
        slope, tail = (high - low) / gap, self._tail_slope(knots)
        value = low + slope * (inside - self._SCORES[index]) + tail * (transformed - inside)
        return value, np.where(inside == transformed, slope, tail)


@dataclass(frozen=True)
class Arcsinh(Transform):
    """asinh of the distance from the median, in typical distances: a line with logarithmic tails."""

    name = "asinh"

    def learn(self, values: Array) -> Array:
        median = quantiles(values, np.array([0.5]))
        distance = np.abs(values - median)
        typical = np.maximum(
            quantiles(distance, np.array([0.5])), 0.1 * np.nanmean(distance, 1, keepdims=True)
        )
        return np.column_stack([median, typical, np.fmax.reduce(distance, axis=1)])

    def forward(self, values: Array, knots: Array) -> Array:
        return np.arcsinh((values - knots[:, :1]) / knots[:, 1:2])

    def inverse(self, transformed: Array, knots: Array, highest: Array) -> tuple[Array, Array]:
        knee = np.arcsinh(knots[:, 2:] / knots[:, 1:2])
        bent = np.clip(transformed, -knee, knee)
        slope = knots[:, 1:2] * np.cosh(bent)
        return knots[:, :1] + knots[:, 1:2] * np.sinh(bent) + slope * (transformed - bent), slope


RAW, LOG = Power(1.0), Power(0.0)
#: What a view may name.
TRANSFORMS: dict[str, Transform] = {t.name: t for t in (RAW, Power(0.5), LOG, Ranks(), Arcsinh())}


def quantiles(values: Array, levels: Array) -> Array:
    """(B, levels) along axis 1, skipping NaN. NumPy's own loops over the rows in Python."""
    ordered = np.sort(values, axis=1)
    place = levels * np.maximum((~np.isnan(values)).sum(1, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, side(place).astype(np.intp), 1) for side in (np.floor, np.ceil))
    return low + (high - low) * (place % 1)
