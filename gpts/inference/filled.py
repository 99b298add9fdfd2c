"""The posterior of long series with many gaps, at a cost that hardly depends on their number.

Filling the gaps with their conditional means changes no posterior mean, and leaves a complete series. That
one's variances are too small. What the gaps add to a target's is found exactly on a stretch around it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from gpts.inference.on_host import posterior_of, solver_of
from gpts.inference.posterior import Posterior
from gpts.inference.structure import Structure
from gpts.linalg import Factorisation, Solver, ToeplitzSolver
from gpts.linalg.cpu.iterative import Gaps, Guide
from gpts.linalg.cpu.layout import few_gaps
from gpts.linalg.transfer import HOST, move

Array = np.ndarray

# Exact leave-one-out variances take a row of T^-1 and a solve at the gaps for each of n steps. Filling pays
# once n (n + gaps^2 / 8) passes this.
_LEAST_WORK = 7_000_000
# A stretch of more observations than this many budgets tells next to nothing more of a variance.
_LONGEST = 4


def posterior_within(
    budget: int | None,
    structure: Structure,
    solver: Solver,
    theta: Tensor,
    checkpoint: Callable[[], None],
    series: Array | None = None,
) -> Posterior:
    """The exact posterior, but for members whose gaps cost more than a matrix of about ``budget`` rows.

    Members with one number in ``series`` are one series under several transforms, and share a `Guide`.
    """
    if budget and isinstance(solver, ToeplitzSolver) and solver.gaps.shape[1] > few_gaps(budget):
        count, n = solver.counts().numpy(), solver.lengths.cpu().numpy()
        costly = n * (n + (n - count) ** 2 / 8) > max(_LEAST_WORK, 100 * budget**2)
        costly &= (count > budget) & (n - count > few_gaps(n))
        if costly.any():
            members = {i: i if series is None else series[i] for i in np.flatnonzero(costly).tolist()}
            return _Filled(budget, members, structure, solver, theta, checkpoint)
    return posterior_of(structure, solver, theta, checkpoint)


def affordable(seen: Array, budget: int) -> int:
    """How many of the latest steps ``seen`` are within the budget, in their number or in their gaps'."""
    gaps = seen[-1] - seen[::-1] - np.arange(len(seen))
    return max(min(budget, len(seen)), int(np.searchsorted(gaps, budget, "right")))


def _stretches(seen: Array, budget: int) -> Iterator[tuple[slice, float]]:
    """Overlapping stretches, the latest first, each with the earliest step that it serves."""

    def start(end: int) -> int:
        return end - min(affordable(seen[:end], budget), _LONGEST * budget)

    end = stop = len(seen)
    first = start(end)
    while first:
        end = (first + end) // 2
        if start(end) < first:
            yield slice(seen[first], seen[stop - 1] + 1), seen[(first + end) // 2]
            first, stop = start(end), end
    yield slice(0, seen[stop - 1] + 1), -np.inf


class _Filled(Posterior):
    """Its ``factor`` and ``alpha`` are those of the filled series."""

    solver: ToeplitzSolver

    def __init__(
        self,
        budget: int,
        members: dict[int, int],
        structure: Structure,
        solver: ToeplitzSolver,
        theta: Tensor,
        checkpoint: Callable[[], None],
    ) -> None:
        self._budget, self._members = budget, members
        super().__init__(structure, solver, theta, checkpoint)

    def _condition(self) -> tuple[Factorisation, Tensor, Tensor]:
        solver, covariance = self.solver, self.covariance
        rows = torch.cat([solver.y.where(solver.observed, torch.nan)[:, None], solver.columns], dim=1)
        on_host = move(HOST, rows, solver.observed, solver.lengths, covariance.stationary, covariance.noise)
        data, observed, lengths, lags, noise = (tensor.numpy() for tensor in on_host)
        periods = (self.structure.periods / solver.step).round().long().expand(len(data), -1).numpy()
        self._gaps: dict[int, Gaps] = {}
        guides: dict[int, Guide] = {}
        for i, series in self._members.items():
            own = slice(lengths[i])
            first_row = np.append(lags[i, 0] + noise[i], lags[i, own][1:])
            gaps = self._gaps[i] = Gaps(first_row, observed[i, own], guides.get(series))
            if np.isfinite(gaps.recursion[1]):
                guides[series] = gaps.guide
            data[i, :, own] = gaps.fill(data[i, :, own], periods[i].tolist(), self._checkpoint)
        (rows,) = move(rows.device, on_host[0])
        backend = solver.backend.knowing({i: gaps.recursion for i, gaps in self._gaps.items()})
        filled = solver_of(solver.step, rows[:, 0], rows[:, 1:], backend)
        return *filled.condition(covariance), filled.columns

    def log_likelihood(self) -> Tensor:
        return Posterior(self.structure, self.solver, self.theta).log_likelihood()

    def _precision(self) -> Tensor:
        shares = np.ones(self.alpha.shape)
        for i, gaps in self._gaps.items():
            own = gaps.guide.precision_shares()
            shares[i, : len(own)] = own
        return super()._precision() * move(self.alpha.device, torch.from_numpy(shares))[0]

    def _added(self, times: Tensor, spread: Callable[..., Tensor]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some members (M, 1) and targets, and what the gaps add to a posterior's ``spread`` there.

        The filled columns are already what the observations know of them, so a stretch does without.
        """
        solver, device, rank = self.solver, self.theta.device, self._columns.shape[1]
        step = solver.step.expand(len(times), 1)
        asked, steps = times.cpu().numpy(), step[:, 0].tolist()
        alike = defaultdict(list)  # as the transforms of one series are
        for i, gaps in self._gaps.items():
            alike[gaps.seen.tobytes(), asked[i].tobytes(), steps[i]].append(i)
        for members in alike.values():
            i, count, waiting = members[0], len(members), np.ones(times.shape[1], bool)
            twice = torch.tensor(2 * members, device=device)
            for stretch, earliest in _stretches(self._gaps[i].seen, self._budget):
                if len(targets := np.flatnonzero(waiting & (asked[i] / steps[i] + 0.5 >= earliest))):
                    # Each member with its gaps, and then each without.
                    y = self.theta.new_zeros(2 * count, stretch.stop - stretch.start)
                    y[:count].masked_fill_(~solver.observed[i, stretch], torch.nan)
                    pairs = solver_of(step[i, None], y, y.new_zeros(len(y), rank, y.shape[1]), solver.backend)
                    own = posterior_of(
                        self.structure.select(twice), pairs, self.theta[twice], self._checkpoint
                    )
                    at = torch.from_numpy(asked[i, targets] - stretch.start * steps[i]).expand(len(y), -1)
                    gappy, complete = spread(own, at, y.new_zeros(len(y), rank, len(targets))).split(count)
                    yield twice[:count, None], torch.from_numpy(targets).to(device), gappy - complete
                    waiting[targets] = False
                if not waiting.any():
                    break

    def marginal(
        self, times: Tensor, columns: Tensor, only: Sequence[int] | None = None
    ) -> tuple[Tensor, Tensor]:
        mean, variance = super().marginal(times, columns, only)
        for members, targets, added in self._added(times, lambda own, *at: own.marginal(*at, only)[1]):
            variance[members, targets] += added.clamp(min=0.0)
        return mean, variance

    def joint(self, times: Tensor, columns: Tensor) -> Tensor:
        covariance = super().joint(times, columns)
        for members, targets, added in self._added(times, Posterior.joint):
            covariance[members[..., None], targets[:, None], targets] += added
        return covariance
