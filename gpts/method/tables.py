"""Records of flat arrays in which a series has any number of rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpts.ragged import ranges

Array = np.ndarray


@dataclass(frozen=True)
class Table:
    series: Array  # each row's

    @classmethod
    def join(cls, *parts: Self) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.series)

    def where(self, chosen: Array) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def of_series(self, index: Array) -> Self:
        """The rows of a new collection, whose series i was ``index[i]``, or has none for -1."""
        own = self.where(np.argsort(self.series, kind="stable"))
        low, high = (np.searchsorted(own.series, index, side) for side in ("left", "right"))
        return replace(
            own.where(ranges(low, high - low)), series=np.repeat(np.arange(len(index)), high - low)
        )
