"""From named dates to blocks of design columns, and from their coefficients back to each date's effect."""

from typing import NamedTuple

import numpy as np

from gpts.method import dates
from gpts.method.blocks import Regression
from gpts.method.calendar_effects import OTHER_HOLIDAYS, Occasions, Terms

Array = np.ndarray

#: The log Bayes factor that a block of holidays must reach; twice that for their differences.
COST = 0.5


class DateDesign(NamedTuple):
    """The named dates of a regression. A holiday's effect is its own plus its stand-in's, which all share."""

    names: Array  # (K,)
    shared: Array  # (K,), the index of each holiday's stand-in, or its own
    groups: list[tuple[Array, float]]  # the names of each block, and its cost
    days: Array  # (E,)
    codes: Array  # (E,)

    @classmethod
    def of(cls, given: Occasions, found: dates.Dates, chosen: list[list[int]], costs: Array) -> "DateDesign":
        """``chosen`` are the blocks of the ``found`` dates."""
        names, codes = np.unique(np.append(given.names, given.stand_ins), return_inverse=True)
        own, stand_ins = np.split(codes, 2)
        flat = [code for block in chosen for code in block]
        shared, count = np.arange(len(names) + len(flat)), len(names)
        shared[own] = stand_ins
        on_the_day = given.stand_ins == OTHER_HOLIDAYS
        groups = [
            (np.unique(part[days]), cost)
            for part, cost in ((stand_ins, COST), (own, 2 * COST))
            for days in (on_the_day, ~on_the_day)
            if days.any()
        ]
        index = np.full(len(found.names), -1)
        index[flat] = count + np.arange(len(flat))
        groups += [(index[block], costs[block[0]]) for block in chosen]
        kept = index[found.codes] >= 0
        days = np.concatenate([given.days, given.days, found.days[kept]])
        return cls(
            np.append(names, found.names[flat]),
            shared,
            groups,
            days,
            np.append(codes, index[found.codes[kept]]),
        )

    def indicators(self, first: int, count: int) -> Array:
        """(count, K) for the days from ``first`` on."""
        cells = (self.days - first) * len(self.names) + self.codes
        return np.bincount(cells, minlength=count * len(self.names)).reshape(count, -1).astype(float)

    def totals(self) -> Array:
        """(K, r): from the coefficients of the blocks' columns to each name's effect."""
        order, own = np.concatenate([names for names, _ in self.groups]), np.arange(len(self.names))
        return ((own[:, None] == order) | (self.shared[:, None] == order)).astype(float)

    def terms(self, series: Array, fit: Regression, typical_gap: float, extra: Array | float) -> Terms:
        """The blocks of levels come first in the ``fit``, and any blocks of gaps after them."""
        totals = self.totals()
        width = totals.shape[1]
        level = fit.mean[:, :width] @ totals.T
        rest = fit.mean[:, width:] @ totals.T if fit.mean.shape[1] > width else 0 * level
        usual = np.hstack([totals, typical_gap * totals])[:, : fit.mean.shape[1]]
        # A holiday that has not been seen may differ from the rest as much as they differ among themselves.
        own = self.shared != np.arange(len(self.names))
        spread = ((fit.mean @ (usual - usual[self.shared]).T) ** 2)[:, own] @ (
            self.shared[own, None] == np.arange(len(own))
        )
        variance = (usual @ fit.covariance * usual).sum(2)
        variance += spread / np.maximum(np.bincount(self.shared[own], minlength=len(own)), 1) + extra
        member, k = np.nonzero((level != 0) | (rest != 0))
        return Terms(
            series[member], self.names[k], level[member, k], rest[member, k], np.sqrt(variance[member, k])
        )
