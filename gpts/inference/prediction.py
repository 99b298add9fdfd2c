"""Asking a fitted collection about given times."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from torch import Tensor

from gpts.inference import simple
from gpts.inference.batching import Batch, Group, Problem
from gpts.inference.distribution import Distribution
from gpts.inference.fitted import Method
from gpts.inference.posterior import Posterior
from gpts.inference.runner import Runner

Array = np.ndarray


@dataclass(frozen=True)
class Targets:
    """R rows to be asked about, in any order."""

    series: Array  # (R,)
    positions: Array  # (R,)
    regressors: Array  # (R, regressors)

    def select(self, rows: Array | slice) -> "Targets":
        return Targets(self.series[rows], self.positions[rows], self.regressors[rows])


@dataclass(frozen=True)
class View:
    """The posterior of some members of a batch on one scale."""

    group: Group
    batch: Batch
    scale: int
    members: Array
    posterior: Posterior

    @property
    def series(self) -> Array:
        return self.batch.series[self.members]

    def restore(self, mean: Tensor, variance: Tensor, *, level: bool = True) -> tuple[Array, Array]:
        """Mean and standard deviation (B, H) with the standardisation undone, in units."""
        fit = self.batch.problem.fit
        center, scale = fit.center[self.series, self.scale, None], fit.scale[self.series, self.scale, None]
        return mean.cpu().numpy() * scale + level * center, variance.sqrt().cpu().numpy() * scale


def visit(problem: Problem, series: Array, runner: Runner, action: Callable[[View], None]) -> None:
    """Call ``action``, perhaps from several threads, on every posterior of some series."""
    fit, fitted = problem.fit, problem.fit.fitted

    def task(group: Group, chunk: Array) -> None:
        batch = Batch(problem, chunk)
        for scale in np.flatnonzero(fitted[chunk].any(0)).tolist():
            members = np.flatnonzero(fitted[chunk, scale])
            posterior = batch.posterior(group, scale, members, runner.checkpoint)
            action(View(group, batch, scale, members, posterior))

    runner.run(task, problem.chunks(series[fit.method[series] == Method.GP], runner))


class Layout:
    """Lays ragged targets out as a padded matrix for each view."""

    def __init__(self, targets: Targets, count: int) -> None:
        self._targets = targets
        self._order = np.argsort(targets.series, kind="stable")
        self._counts = np.bincount(targets.series, minlength=count)
        self._starts = np.cumsum(self._counts) - self._counts
        self.series = np.flatnonzero(self._counts)

    def __call__(self, view: View) -> tuple[Array, Tensor, Tensor]:
        """The targets' rows (B, H), a series' last one repeated as padding, and their times and columns."""
        counts = self._counts[view.series, None]
        rows = self._order[self._starts[view.series, None] + np.minimum(np.arange(counts.max()), counts - 1)]
        positions, regressors = self._targets.positions[rows], self._targets.regressors[rows]
        return rows, *view.batch.inputs(view.group, positions, regressors, view.members)


def moments_at(problem: Problem, targets: Targets, runner: Runner) -> tuple[Array, Array]:
    """The posterior mean and standard deviation (R, M) on each scale, NaN on those not fitted."""
    loc, spread = np.full((2, len(targets.series), problem.fit.weight.shape[1]), np.nan)
    layout = Layout(targets, len(problem.data))

    def action(view: View) -> None:
        rows, times, columns = layout(view)
        mean, sd = view.restore(*view.posterior.marginal(times, columns))
        if recent := view.group.spec.tails.recent:
            ahead = targets.positions[rows] > problem.window.end[view.series, None]
            sd *= view.posterior.recent_volatility().cpu().numpy()[:, None] ** (recent * ahead)
        loc[rows, view.scale], spread[rows, view.scale] = mean, sd

    visit(problem, layout.series, runner, action)
    return loc, spread


def is_short(problem: Problem) -> Array:
    """(S,): whether a series has only a few observations, or is shorter than its shortest season."""
    window = problem.window
    return (window.count <= simple.FEW) | (window.span < problem.data.seasons[:, 0])


def _widths(problem: Problem, series: Array, ahead: Array) -> tuple[Array, Array]:
    """Each row's factors on the standard deviation, one for each power, and its degrees of freedom."""
    rates, which = np.unique(problem.data.steps_per_year, return_inverse=True)
    tails = [problem.settings.model(rate).tails for rate in rates]
    table = np.array([(t.width, t.growth, t.short, t.df, t.log_width) for t in tails])
    width, growth, short, df, log_width = table[which].T
    count, is_gp = np.maximum(problem.window.count, 1), problem.fit.method == Method.GP
    # A short series' spread is itself a rough estimate: widen as Student's 95% interval does.
    doubt, few = np.ones(len(count)), is_short(problem)
    doubt[few] = special.stdtrit(np.maximum(count[few] - 1, 1), 0.975) / special.ndtri(0.975)
    factor = doubt * np.where(is_gp, np.exp(width + short / np.sqrt(np.maximum(count, simple.FEW))), 1.0)
    steps = np.maximum(ahead, 1)
    # Nor has it shown how far it wanders, so that doubt grows with the distance from its end.
    drift = np.sqrt(1 + 2 * (steps - 1) * ((few & is_gp) / count)[series])
    by_scale = factor[:, None] * np.exp(np.outer(log_width, 1 - np.array(problem.settings.powers)))
    by_step = drift * steps ** (growth * is_gp)[series]
    return by_scale[series] * by_step[:, None], np.where(is_gp, df, np.inf)[series]


def distribution_from(problem: Problem, targets: Targets, loc: Array, spread: Array) -> Distribution:
    """The forecast distribution, from the moments that `moments_at` gives."""
    data, fit, settings, series = problem.data, problem.fit, problem.settings, targets.series
    ahead = targets.positions - problem.window.end[series]
    weight, occurs = fit.weight[series, :-1], loc[:, -1]
    loc, spread = loc[:, :-1].copy(), spread[:, :-1].copy()
    if len(rows := np.flatnonzero(fit.method[series] != Method.GP)):
        loc[rows, 0], spread[rows, 0] = simple.predict(fit.simple[series[rows]], ahead[rows])
        weight[rows] = 0.0
        weight[rows, 0] = np.where(fit.method[series[rows]] == Method.NONE, np.nan, 1.0)
    factor, df = _widths(problem, series, ahead)
    lowest, peak = (reduce.reduceat(data.values, data.offsets[:-1]) for reduce in (np.fmin, np.fmax))
    floor = np.where((lowest >= 0) & settings.nonnegative, 0.0, -np.inf)
    shape = (df, fit.unit[series], (peak / fit.unit)[series], floor[series], np.zeros(len(series)))
    result = Distribution(settings.powers, weight, loc, spread * factor, *shape)
    if np.isnan(occurs).all():
        return result
    smallest = np.fmin.reduceat(np.where(data.values > 0, data.values, np.nan), data.offsets[:-1]) / fit.unit
    return _with_zeros(result, occurs, spread[:, 0], smallest[series])


def _with_zeros(plain: Distribution, occurs: Array, spread: Array, smallest: Array) -> Distribution:
    """Where ``occurs`` is given: zero with probability 1 - occurs, and otherwise a LogNormal size.

    The size is chosen so that the whole keeps the GP's mean and variance, as far as the sizes seen allow.
    """
    rows = ~np.isnan(occurs)
    chance, mean = np.clip(occurs[rows], 0.005, 0.995), np.maximum(plain.loc[rows, 0], 0.0)
    size = np.clip(mean / chance, smallest[rows], np.maximum(plain.peak[rows], mean))
    log_variance = np.log(np.clip((spread[rows] ** 2 + mean**2) / (chance * size**2), 1.0025, 4.0))
    weight, loc, sd = (np.pad(array, ((0, 0), (0, 1))) for array in (plain.weight, plain.loc, plain.spread))
    weight[rows] = np.eye(weight.shape[1])[-1]
    loc[rows, -1], sd[rows, -1] = np.log(size) - log_variance / 2, np.sqrt(log_variance)
    zero = np.zeros(len(plain))
    zero[rows] = 1 - chance
    df = np.where(rows, np.inf, plain.df)
    return replace(plain, powers=(*plain.powers, 0.0), weight=weight, loc=loc, spread=sd, df=df, zero=zero)


def predict(problem: Problem, targets: Targets, runner: Runner) -> Distribution:
    """The distribution of a new observation at each target."""
    return distribution_from(problem, targets, *moments_at(problem, targets, runner))
