"""A batch's posterior means and variances on the grid, from the kernels on, in one call without the GIL."""

import numpy as np
import torch
from torch import Tensor

from gpts.compiling import compiled, inner
from gpts.inference.factor_table import FactorTable, add_terms, terms_in
from gpts.linalg.cpu import windows
from gpts.linalg.cpu.backend import Records, as_array
from gpts.linalg.cpu.layout import Series, place
from gpts.linalg.cpu.rows import copy_padded, dot
from gpts.linalg.cpu.simd import WIDE, Pointer, aligned, row

Array = np.ndarray


def marginal(
    factor: Records, table: FactorTable, steps: Array, length: int, targets: Tensor, *known: Tensor
) -> tuple[Tensor, Tensor]:
    """At ``steps`` (B, H) with the columns ``targets``. With the data they span at most this ``length``.

    What is ``known`` is theta, the noise and the weights to count in, the data's columns, and the solutions
    of `Solver.condition`.
    """
    if (
        targets.shape != (shape := (len(table.clocks), factor.given, steps.shape[1]))
        or len(steps) != shape[0]
    ):
        raise ValueError(f"times {steps.shape} and columns {tuple(targets.shape)} do not fit {shape}")
    mean, variance = np.empty((2, *steps.shape))
    room = *table, table.work(), windows.work_for(length), aligned(length + WIDE)
    _marginal(*factor.space(length), *room, steps, *map(as_array, (targets, *known)), mean, variance)
    return torch.from_numpy(mean), torch.from_numpy(variance)


@inner
def _lay_windows(s: Series, lags: Pointer, work: Pointer, low: int, high: int) -> windows.Windows:
    """The stationary covariances of the step ``high - j`` with the data are the window j."""
    for j in range(s.n + high - low):
        work[j] = lags[abs(j - high)]
    return windows.prepare(s, work, high - low + 1)


@compiled()
def _marginal(
    lengths: Array,
    listed: Array,
    records: Array,
    scratch: Array,
    roots: Array,
    given: int,
    terms: Array,
    factors: Array,
    bases: Array,
    clocks: Array,
    of_terms: Array,
    work: Array,
    spare: Array,
    steps: Array,
    targets: Array,
    theta: Array,
    noise: Array,
    weights: Array,
    columns: Array,
    solved: Array,
    mean: Array,
    variance: Array,
) -> None:
    """A target's covariances with the data are a window of the lags, plus a weighted sum of the columns."""
    gram, weighted = np.empty((1 + given, given)), np.empty(given)
    products, lags, width = np.empty((1 + given, len(spare))), row(spare, 0), columns.shape[2]
    for i in range(len(lengths)):
        s = place(i, lengths, listed, row(records, i), scratch, roots, given)
        low = high = steps[i, 0]
        for step in steps[i]:
            low, high = min(low, step), max(high, step)
        reach = max(high + 1, s.n - low)
        add_terms(terms_in(terms, factors, bases, clocks[i], of_terms, reach), row(theta, i), lags)
        own, prior, explained = _lay_windows(s, lags, row(work, 0), low, high), lags[0], lags
        windows.quadratic(s, own, explained)
        for r in range(given):
            copy_padded(s.data + (1 + r) * s.pitch, row(columns, i) + r * width, s.n)
        for p in range(1 + given):
            copy_padded(s.data, row(solved, i) + p * width, s.n)
            windows.correlate(s, own, row(products, p), s.data, s.n)
            for r in range(given):
                gram[p, r] = dot(s.data, s.data + (1 + r) * s.pitch, s.n)
        for h in range(steps.shape[1]):
            j = high - steps[i, h]
            mean[i, h], left = products[0, j], prior - explained[j]
            for r in range(given):
                weighted[r] = weights[i, r] * targets[i, r, h]
                mean[i, h] += gram[0, r] * weighted[r]
                left += weighted[r] * (targets[i, r, h] - 2 * products[1 + r, j])
                for p in range(r + 1):
                    left -= (1 + (p < r)) * weighted[p] * gram[1 + p, r] * weighted[r]
            # Rounding can leave a tiny negative number where the data determine the function.
            variance[i, h] = noise[i] + (0.0 if left < 0 else left)
