"""Visiting the posteriors of a fitted collection, batch by batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from gpts.engine import chunking
from gpts.engine.batch import Batch, Design
from gpts.engine.chunking import Job, Layout
from gpts.engine.fitted import Estimate, Fitted
from gpts.engine.records import take
from gpts.engine.runner import Runner
from gpts.engine.subject import Stack, Subject
from gpts.gp.spec import FIRST_COLUMN
from gpts.inference.posterior import Posterior
from gpts.linalg.transfer import HOST
from gpts.method import views
from gpts.method.arrays import Values, library, on
from gpts.method.collection import Targets
from gpts.method.settings import Expert

Array = np.ndarray
Result = TypeVar("Result")


@dataclass(frozen=True)
class Conditioned:
    """The posteriors of some members of a batch, under one expert or under several."""

    fitted: Fitted
    design: Design
    stack: Stack
    place: torch.device = HOST  # where `restore` and `marginal` leave their results

    @property
    def expert(self) -> Expert:
        """The only one."""
        (expert,) = self.stack.parts
        return expert

    @property
    def estimate(self) -> Estimate:
        return take(self.fitted.fit.experts[self.expert], self.series)

    @property
    def members(self) -> Array:
        return self.stack.members

    @property
    def posterior(self) -> Posterior:
        return self.stack.posterior

    @property
    def series(self) -> Array:
        return self.design.batch.series[self.members]

    @property
    def coarse(self) -> bool:
        return bool((self.design.view.block > 1).any())

    def restore(self, mean: Tensor, variance: Tensor, *, level: bool = True) -> tuple[Values, Values]:
        """Mean and standard deviation (B, H) with the standardisation undone."""
        mean, variance, center, sd = on(self.place, mean, variance, self.stack.center, self.stack.sd)
        return mean * sd + level * center, variance**0.5 * sd

    def inputs(self, positions: Array, regressors: Array) -> tuple[Tensor, Tensor]:
        return self.design.inputs(self.design.points(positions, self.members), regressors, self.members)

    def marginal(
        self, positions: Array, regressors: Array, only: Sequence[int] | None = None, *, level: bool = True
    ) -> tuple[Values, Values]:
        """The GP's mean and standard deviation at positions (B, H). Block means are interpolated."""
        if not self.coarse:
            return self.restore(
                *self.posterior.marginal(*self.inputs(positions, regressors), only), level=level
            )
        points = self.design.points(positions, self.members)
        both, (share,) = np.hstack([np.floor(points), np.floor(points) + 1]), on(self.place, points % 1)
        inputs = self.design.inputs(both, np.hstack([regressors, regressors]), self.members)
        moments = self.restore(*self.posterior.marginal(*inputs, only), level=level)
        mean, sd = (low + (high - low) * share for low, high in (library(m).hsplit(m, 2) for m in moments))
        return mean, sd

    def effects(self) -> Array:
        """The mean and standard deviation (2, B, R) of the change for one more of each regressor's column."""
        sd, inputs = self.design.view.regressor_sd[self.members], self.design.model.structure.column_inputs
        columns = [inputs.index(FIRST_COLUMN + k) for k in range(sd.shape[1])]
        return (
            np.array(self.restore(*(own[:, columns] for own in self.posterior.coefficients()), level=False))
            / sd
        )

    def detail(self, positions: Array) -> tuple[Array, Array]:
        """What block means leave out: each season's profile (B, K, H), and the variance that remains (B,)."""
        view, steps = take(self.design.view, self.members), positions - self.design.batch.origin[self.members]
        values, means = self.stack.points
        if np.isfinite(view.regressor_sd).any():  # a forecast takes each step's own regressors
            effects = self.effects()[0][..., None]
            values = values - (self.design.batch.regressors[self.members] @ effects)[..., 0]
            means = views.block_means(values, view.block)
        rows = zip(values, means, view.block, view.periods, steps, strict=True)
        profiles, variances = zip(*(views.detail(*row) for row in rows), strict=True)
        return np.array(profiles), np.array(variances)


def visit(
    fitted: Fitted,
    experts: Sequence[Expert],
    series: Array,
    runner: Runner,
    action: Callable[[Conditioned], Result],
    *,
    together: bool = False,
) -> list[Result]:
    """``action``, perhaps from several threads, of every posterior that some series have of some experts.

    A call has one expert, and a series' calls follow each other in a fixed order, so they may add to one
    result. ``together``, a call has all the experts of a batch, and the views of a series run at once.
    """
    fit = fitted.fit

    def layouts() -> Iterator[Layout]:
        for name, view in fit.views.items():
            if has := {expert: fit.has(expert) for expert in experts if expert.view == name}:
                yield Layout(name, view, fitted.window_of(name, view), has)

    def task(job: Job, chunk: Array) -> list[Result]:
        series, view, window, has, _ = job.members(chunk)
        batch = Batch(fitted.used, window, series, np.arange(len(series)))
        design = Design.of(fitted, batch, job.model, view)
        subject = Subject(design, batch.values / fit.unit[series, None])
        chosen = {expert: own for expert, among in has.items() if len(own := among.nonzero()[0])}
        stacks = (
            subject.stack(own, fit, series, runner, fitted.settings.gap_budget)
            for own in ([chosen] if together else [{expert: chosen[expert]} for expert in chosen])
        )
        return [action(Conditioned(fitted, design, stack)) for stack in stacks]

    turns = [list(layouts())] if together else [[layout] for layout in layouts()]
    runs = (runner.run(task, chunking.jobs(fitted, turn, series, runner, together)) for turn in turns)
    return [result for run in runs for found in run for result in found]


class Padding:
    """Lays ragged targets out as a padded matrix for each batch."""

    def __init__(self, fitted: Fitted, targets: Targets, rows: Array | None = None) -> None:
        self._targets, self._count = targets, len(fitted.data)
        self.regressors = fitted.inputs.encoded(fitted.data, targets)
        self.keep(np.arange(len(targets.series)) if rows is None else rows)

    def keep(self, rows: Array) -> None:
        """From now on, lay out only these rows."""
        owners = self._targets.series[rows]
        self._order = rows[np.argsort(owners, kind="stable")]
        self._counts = np.bincount(owners, minlength=self._count)
        self._starts = np.cumsum(self._counts) - self._counts
        self.series = np.flatnonzero(self._counts)

    def __call__(self, series: Array) -> tuple[Array, Array, Array]:
        """The targets' rows (B, H), padded with each series' last, and their positions and regressors."""
        counts = self._counts[series, None]
        rows = self._order[self._starts[series, None] + np.minimum(np.arange(counts.max()), counts - 1)]
        return rows, self._targets.positions[rows], self.regressors.columns[rows]
