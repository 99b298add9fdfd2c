"""Asking a fitted collection about given times: the experts' moments, and from them the distribution."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpts.engine import weighing
from gpts.engine.batch import batches
from gpts.engine.fitted import Fitted
from gpts.engine.posteriors import Conditioned, Padding, visit
from gpts.engine.runner import Runner, one_torch_thread
from gpts.method import bounds, calendar_effects, events, simple, tails, zeros
from gpts.method.collection import Targets
from gpts.method.distribution import Distribution
from gpts.method.events import Kind
from gpts.method.settings import FULL, OCCURRENCE, Expert
from gpts.method.simple import Method

Array = np.ndarray


@dataclass(frozen=True)
class Moments:
    """The posteriors at R targets, under each expert's transform of y / unit. NaN where it has no say."""

    experts: list[Expert]  # M of them: the full view's, then the others that some series has
    mean: Array  # (R, M)
    sd: Array  # (R, M)
    occurs: Array  # (R,), the mean of the hurdle model's GP
    volatility: Array  # (S, M)
    shift: Array  # (S,), the size of a level shift, in units

    @classmethod
    def unknown(cls, fitted: Fitted, rows: int) -> "Moments":
        experts = [e for e in fitted.settings.experts if e.view == FULL or e in fitted.fit.experts]
        mean, sd = np.full((2, rows, len(experts)), np.nan)
        count = len(fitted.data)
        return cls(experts, mean, sd, np.full(rows, np.nan), np.ones((count, len(experts))), np.zeros(count))

    def record(self, expert: Expert, rows: Array, mean: Array, sd: Array) -> None:
        if expert == OCCURRENCE:
            self.occurs[rows] = mean
        else:
            self.mean[rows, self.experts.index(expert)], self.sd[rows, self.experts.index(expert)] = mean, sd

    def broken(self, fitted: Fitted, targets: Targets) -> Array:
        """The series whose full view has a posterior that is not finite."""
        found = fitted.fit.has(OCCURRENCE)[targets.series] & ~np.isfinite(self.occurs)
        for m, expert in enumerate(fitted.settings.full_experts):
            found |= fitted.fit.has(expert)[targets.series] & ~np.isfinite(self.mean[:, m] + self.sd[:, m])
        return np.unique(targets.series[found])


def _record(found: Moments, padding: Padding, own: Conditioned) -> None:
    series, fitted, view = own.series, own.fitted, own.design.view
    index, positions, regressors = padding(series)
    mean, sd = own.marginal(positions, regressors)
    if own.coarse:
        profiles, variance = own.detail(positions)
        mean, sd = mean + profiles.sum(1), np.sqrt(sd**2 + variance[:, None])
    if (unknown := padding.regressors.variance[index]).any():
        sd = np.sqrt(sd**2 + (unknown * (own.effects() ** 2).sum(0)[:, None]).sum(2))
    if (unseen := fitted.unseen(series, view.regressor_sd[own.members])).any():
        usual = np.isclose(regressors, view.regressor_center[own.members, None], rtol=1e-9, atol=0)
        mean[(unseen[:, None] & ~usual).any(2)] = np.nan
    volatility = np.ones(len(series))
    if any(section.tails.recent for section in fitted.settings.sections.values()):
        volatility = tails.recent_volatility(own.posterior.residuals().cpu().numpy())
    for expert, part in own.stack.parts.items():
        found.record(expert, index[part], mean[part], sd[part])
        if expert != OCCURRENCE:
            found.volatility[series[part], found.experts.index(expert)] = volatility[part]
        if own.design.model.shifted and expert == found.experts[0]:
            found.shift[series[part]] = own.restore(*own.posterior.coefficients(), level=False)[0][part, -1]


@one_torch_thread()
def moments_at(fitted: Fitted, targets: Targets, runner: Runner, rows: Array | None = None) -> Moments:
    """Of all targets, or of some ``rows``. Only the full view speaks of the past."""
    found = Moments.unknown(fitted, len(targets.series))
    rows = np.arange(len(targets.series)) if rows is None else rows
    padding = Padding(fitted, targets, rows)
    action = partial(_record, found, padding)
    visit(fitted, [*fitted.settings.full_experts, OCCURRENCE], padding.series, runner, action, together=True)
    if further := [expert for expert in found.experts if expert.view != FULL]:
        padding.keep(rows[targets.positions[rows] > fitted.window.end[targets.series[rows]]])
        visit(fitted, further, padding.series, runner, action, together=True)
    return found


def left_out(fitted: Fitted, targets: Targets, rows: Array, runner: Runner) -> Moments:
    """At targets that are these ``rows`` of the collection, each given all the other observations."""
    # What the fit set aside has been left out already.
    found = moments_at(fitted, targets, runner, np.flatnonzero(np.isnan(fitted.used.values[rows])))
    target_of = np.full(len(fitted.data.values), np.nan)
    target_of[rows] = np.arange(len(rows))

    def action(own: Conditioned) -> None:
        index, (mean, sd) = (
            own.design.batch.pad(target_of)[own.members],
            own.restore(*own.posterior.leave_one_out()),
        )
        used = ~np.isnan(index)
        found.record(own.expert, index[used].astype(np.intp), mean[used], sd[used])

    visit(fitted, [*fitted.settings.full_experts, OCCURRENCE], np.unique(targets.series), runner, action)
    return found


def _widening(fitted: Fitted, series: Array, ahead: Array, experts: list[Expert]) -> tuple[Array, Array]:
    """Each row's factors (R, M) on the standard deviation, and its degrees of freedom."""
    is_gp, count, short = fitted.fit.method == Method.GP, np.maximum(fitted.window.count, 1), fitted.is_short

    def of_gp(name: str) -> Array:
        own = fitted.settings.by_section(
            fitted.data.steps_per_year, lambda section: getattr(section.tails, name)
        )
        return np.where(is_gp, own, getattr(tails.Tails, name))

    by_expert = np.exp(np.outer(of_gp("log_width"), [expert.transform.concavity for expert in experts]))
    by_series = tails.by_length(count, short, of_gp("width"), of_gp("short"))[:, None] * by_expert
    by_step = tails.by_step(ahead, of_gp("growth")[series], ((short & is_gp) / count)[series])
    return by_series[series] * by_step[:, None], of_gp("df")[series]


def unweighed(fitted: Fitted, targets: Targets, moments: Moments) -> Distribution:
    """The distribution with every expert in it, but with the full view's weights and no calibration."""
    fit, settings, series, experts = fitted.fit, fitted.settings, targets.series, moments.experts
    ahead, is_gp = targets.positions - fitted.window.end[series], fit.method[series] == Method.GP
    recent = settings.by_section(fitted.data.steps_per_year, lambda section: section.tails.recent)
    mean = moments.mean.copy()
    sd = moments.sd * np.where(ahead[:, None] > 0, (moments.volatility ** recent[:, None])[series], 1.0)
    weight = np.zeros(mean.shape)
    weight[:, : len(settings.powers)] = fit.weight[series]
    if len(rows := np.flatnonzero(~is_gp)):
        mean[rows], weight[rows] = np.nan, 0.0
        mean[rows, 0], sd[rows, 0] = simple.predict(fit.simple[series[rows]], ahead[rows])
        weight[rows, 0] = np.where(fit.method[series[rows]] == Method.NONE, np.nan, 1.0)

    factor, df = _widening(fitted, series, ahead, experts)
    limits, hurdle, zero = fitted.limits, is_gp & ~np.isnan(moments.occurs), np.zeros(len(series))
    highest, widened = (limits.highest / fit.unit)[series], sd * factor
    if len(rows := np.flatnonzero(hurdle)):
        chance, smallest = (
            zeros.chance_of_occurring(moments.occurs[rows]),
            (limits.smallest / fit.unit)[series[rows]],
        )
        for m, expert in enumerate(experts):
            if zeros.gives_sizes(expert.transform):
                power = 1 - expert.transform.concavity
                mean[rows, m], widened[rows, m] = zeros.sizes(
                    power, mean[rows, m], sd[rows, m], chance, smallest, highest[rows]
                )
        zero[rows], df[rows] = 1 - chance, np.inf
    floor = np.where((limits.lowest >= 0) & settings.nonnegative, 0.0, -np.inf)[series]
    no_knots = np.empty((len(fitted.data), 0))
    knots = tuple(fit.experts[expert].knots if expert in fit.experts else no_knots for expert in experts)
    transforms = tuple(expert.transform for expert in experts)
    result = Distribution(
        transforms, knots, series, weight, mean, widened, df, fit.unit[series], highest, floor, zero, hurdle
    )
    return (
        _with_events(fitted, targets, moments, result) if settings.spells and len(fitted.events) else result
    )


def _with_events(fitted: Fitted, targets: Targets, moments: Moments, plain: Distribution) -> Distribution:
    """Zero before a launch; and for an event that goes on, room both for its lasting and for its end."""
    series, own, rate = targets.series, fitted.events, fitted.data.steps_per_year[targets.series]
    zero = (targets.positions <= own.extent_of(Kind.PRELAUNCH, len(fitted.data))[1, series]).astype(float)
    since, end = own.extent_of(Kind.DORMANT, len(fitted.data))[:, series]
    returns = np.bincount(own.series[own.kind == Kind.ZEROS], minlength=len(fitted.data))[series]
    rows = targets.positions >= since
    zero[rows] = events.chance_to_stay_dormant(
        (end - since + 1)[rows], (targets.positions - end)[rows], rate[rows], returns[rows]
    )

    end, jump = fitted.window.end[series], None
    if (
        rows := (moments.shift[series] != 0)
        & (targets.positions > end)
        & (fitted.fit.method[series] == Method.GP)
    ).any():
        jump, age = np.zeros((len(series), 2)), end - fitted.shift[series] + 1
        jump[rows, 0] = -moments.shift[series[rows]]
        jump[rows, 1] = events.chance_to_shift_back(age[rows], (targets.positions - end)[rows], rate[rows])
    floor = np.where(zero > 0, 0.0, plain.floor)
    return replace(
        plain, zero=np.where(zero > 0, 1 - (1 - plain.zero) * (1 - zero), plain.zero), floor=floor, jump=jump
    )


def _with_calendar(fitted: Fitted, targets: Targets, plain: Distribution) -> Distribution:
    if not len(fitted.inputs.terms):
        return plain
    (size, sd), relative = fitted.calendar_at(targets)
    rows, affine = np.flatnonzero(sd), np.tile([1.0, 0.0], (len(plain), 1))
    affine[rows] = calendar_effects.restoring(
        *plain.select(rows).center_and_width(), size[rows], sd[rows], relative[rows]
    )
    return replace(plain, affine=affine)


def _within_bounds(fitted: Fitted, plain: Distribution) -> Distribution:
    if (given := fitted.settings.bounds) is None:
        return plain
    knees = np.full((len(fitted.data), 2), np.nan)
    for batch in batches(fitted.used, fitted.window, np.flatnonzero(fitted.window.count)):
        knees[batch.series] = bounds.knees(batch.values)
    soft = bounds.softening(given, knees[plain.series]) / plain.unit[:, None]
    return replace(plain, floor=np.clip(plain.floor, *given), ceiling=given[1], soft_bounds=soft)


def distribution_from(fitted: Fitted, targets: Targets, moments: Moments, runner: Runner) -> Distribution:
    """The forecast distribution, from the moments that `moments_at` gives."""
    with np.errstate(all="ignore"):
        found = unweighed(fitted, targets, moments)
        if fitted.settings.rule is not None:
            found = weighing.apply(fitted, targets, moments.experts, moments.volatility, found, runner)
        return _within_bounds(fitted, _with_calendar(fitted, targets, found))
