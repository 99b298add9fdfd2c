"""Taking posteriors apart: components, their variances, regressors' effects, and correlations in time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from gpts.engine import models
from gpts.engine.fitted import Fitted, View
from gpts.engine.posteriors import Conditioned, Padding, visit
from gpts.engine.runner import Runner
from gpts.method import seasons, simple
from gpts.method.collection import Targets
from gpts.method.settings import FULL, Expert
from gpts.method.simple import Method

Array = np.ndarray
#: A component: its kind, and for a season the index of its period.
Component = tuple[str, int | None]
TREND: Component = ("trend", None)
HOLIDAYS = "holidays"
_NEAR_ZERO = 1e-3


def season_labels(fitted: Fitted, series: Array, season: int) -> Array:
    """What some series call the season with this index."""
    data = fitted.data
    if (rank := season + 1 - data.seasons.shape[1]) > 0:
        return np.full(len(series), seasons.label(0, 0, rank))
    # A complex number is a pair that sorts quickly.
    pairs, which = np.unique(
        data.seasons[series, season] + 1j * data.steps_per_year[series], return_inverse=True
    )
    return np.array([seasons.label(pair.real, pair.imag) for pair in pairs.tolist()])[which]


def _names(fitted: Fitted, series: Array, component: Component) -> dict[str, Array]:
    """A component's names, each with the series that call it so."""
    kind, season = component
    if season is None:
        return {kind: np.ones(len(series), bool)}
    labels = season_labels(fitted, series, season)
    return {f"{kind}_{label}": labels == label for label in np.unique(labels)}


def _kernels(own: Conditioned) -> dict[Component, list[int]]:
    """The kernels of each component. The trend, which carries the series' mean, is always there."""
    parts: dict[Component, list[int]] = {TREND: []}
    for index, term in enumerate(own.design.model.terms):
        parts.setdefault((term.component, term.slot.season), []).append(index)
    return parts


def _of_calendar(
    fitted: Fitted, own: Conditioned, means: list[Array], effect: Array, relative: Array
) -> Array:
    """(2, B, H): what the calendar adds to the ``means`` of an expert's other components, and its sd."""
    transform, knots, highest = (
        own.expert.transform,
        own.estimate.knots,
        fitted.limits.highest / fitted.fit.unit,
    )
    value, slope = transform.inverse(np.sum(means, axis=0), knots, highest[own.series, None])
    size, sd = effect * np.where(relative, np.maximum(value, 0.0), 1.0)
    # A closed day is zero, which a logarithm can only come near.
    moved = np.where(relative, np.maximum(value + size, np.minimum(_NEAR_ZERO * value, value)), value + size)
    change = transform.forward(moved, knots) - transform.forward(value, knots)
    return np.where(effect[1] > 0, [change, np.abs(sd) / np.where(slope > 0, slope, np.inf)], 0.0)


def _with_spare_seasons(fitted: Fitted) -> View:
    """The full view, with the seasons that only a view of fewer cycles may have."""
    settings, view, given = fitted.settings, fitted.fit.views[FULL], fitted.data.seasons
    further = (own.min_cycles for section in settings.sections.values() for own in section.views.values())
    if (fewest := min(further, default=np.inf)) >= settings.min_cycles:
        return view
    spare = seasons.choose_seasons(given, fitted.window.span, fewest)
    return replace(
        view,
        periods=np.maximum(
            view.periods, np.pad(spare, ((0, 0), (0, view.periods.shape[1] - spare.shape[1])))
        ),
    )


def names_of(fitted: Fitted) -> tuple[list[str], list[tuple[str, str]]]:
    """The components, and the terms with their hyperparameters, that results have a column for."""
    components: list[str] = []
    terms = []
    series = np.flatnonzero(fitted.fit.method == Method.GP)
    for model, members in models.groups(fitted, _with_spare_seasons(fitted), series, torch.device("cpu")):
        names = {slot: _names(fitted, members, slot) for slot in dict(model.hyperparameters())}
        terms += [(term, name) for slot, name in model.hyperparameters() for term in names[slot]]
        for part in {(term.component, term.slot.season) for term in model.terms}:
            components += _names(fitted, members, part)
    return components + [HOLIDAYS] * bool(len(fitted.inputs.terms)), terms


def season_periods(fitted: Fitted, series: int) -> dict[str, float]:
    """The period in steps of each seasonal component of one series' full view."""
    periods = enumerate(fitted.fit.periods[series].tolist())
    return {
        f"season_{season_labels(fitted, np.array([series]), k)[0]}": period for k, period in periods if period
    }


def hyperparameters(fitted: Fitted, expert: Expert, series: Array) -> list[tuple[str, str, Array, Array]]:
    """Of an expert of the full view: a term's name, its hyperparameter's, some series, and their values."""
    found = []
    for model, members in models.groups(fitted, fitted.fit.views[FULL], series, torch.device("cpu")):
        values = np.exp(fitted.fit.experts[expert].theta[members])
        names = {slot: _names(fitted, members, slot) for slot in dict(model.hyperparameters())}
        for column, (slot, name) in enumerate(model.hyperparameters()):
            found += [(term, name, members[own], values[own, column]) for term, own in names[slot].items()]
    return found


def components(
    fitted: Fitted,
    targets: Targets,
    experts: list[Expert],
    weight: Array,
    runner: Runner,
    apart: Sequence[int] = (),
) -> dict[str, Array]:
    """Each component's mean and standard deviation (2, R, transforms), of transforms of y / unit.

    Experts with the same transform are averaged by their ``weight`` (R, M). The transforms are in the
    order of their first experts. The regressors in ``apart`` also get a part each, ``regressor_K``.
    """
    transforms = list(dict.fromkeys(expert.transform for expert in experts))
    which = np.array([transforms.index(expert.transform) for expert in experts])
    totals = np.nan_to_num(weight) @ np.eye(len(transforms))[which]
    shape = (2, len(targets.series), len(transforms))
    found = {name: np.zeros(shape) for name in ("trend", *set(names_of(fitted)[0]))}
    found |= {f"regressor_{k}": np.zeros(shape) for k in apart}
    effect, relative = fitted.calendar_at(targets)

    def action(padding: Padding, own: Conditioned) -> None:
        m, (rows, positions, regressors) = experts.index(own.expert), padding(own.series)
        parts = {
            part: np.array(own.marginal(positions, regressors, kernels, level=part == TREND))
            for part, kernels in _kernels(own).items()
        }
        if own.coarse:
            for k, profile in enumerate(own.detail(positions)[0].swapaxes(0, 1)):
                if profile.any():
                    parts.setdefault(("season", k), np.zeros((2, *rows.shape)))[0] += profile
        if effect[1, rows].any():
            means = [mean for mean, _ in parts.values()]
            parts[HOLIDAYS, None] = _of_calendar(fitted, own, means, effect[:, rows], relative[rows])
        for k in apart:
            only = [[term.slot.source for term in own.design.model.terms].index(f"regressor_{k}")]
            parts[f"regressor_{k}", None] = np.array(own.marginal(positions, regressors, only, level=False))
        share = weight[rows, m] / totals[rows, which[m]]
        for part, moments in parts.items():
            weighted = np.where(share > 0, moments * share, 0.0)
            for name, chosen in _names(fitted, own.series, part).items():
                found.setdefault(name, np.zeros(shape))[:, rows[chosen], which[m]] += weighted[:, chosen]

    for full in (True, False):  # only the full view has weight in the past
        among = [m for m, expert in enumerate(experts) if (expert.view == FULL) == full]
        padding = Padding(fitted, targets, np.flatnonzero((weight[:, among] > 0).any(1)))
        visit(fitted, [experts[m] for m in among], padding.series, runner, partial(action, padding))
    plain = fitted.fit.method[targets.series] != Method.GP
    steps = (targets.positions - fitted.window.end[targets.series])[plain]
    found["trend"][:, plain, 0] = simple.predict(fitted.fit.simple[targets.series[plain]], steps)
    if HOLIDAYS in found:
        found[HOLIDAYS][:, plain, 0] = effect[:, plain] * np.where(
            relative[plain], found["trend"][0, plain, 0], 1.0
        )
    return found


def variance_shares(fitted: Fitted, targets: Targets, runner: Runner) -> dict[str, Array]:
    """The variance of each component's posterior mean over the targets, and the noise's, as shares (S,)."""
    count, experts = len(fitted.data), fitted.settings.full_experts
    effect, relative = fitted.calendar_at(targets)
    padding, found = (
        Padding(fitted, targets),
        {name: np.zeros(count) for name in ("noise", "trend", *set(names_of(fitted)[0]))},
    )

    def action(own: Conditioned) -> None:
        rows, positions, regressors = padding(own.series)
        counted = np.diff(rows, axis=1, prepend=-1) != 0
        variances: dict[Component, Array] = {("noise", None): own.posterior.covariance.noise.cpu().numpy()}
        means = {
            part: own.marginal(positions, regressors, kernels, level=part == TREND)[0]
            for part, kernels in _kernels(own).items()
        }
        if effect[1, rows].any():
            means[HOLIDAYS, None] = _of_calendar(
                fitted, own, list(means.values()), effect[:, rows], relative[rows]
            )[0]
        variances |= {
            part: (mean / own.estimate.sd[:, None]).var(1, where=counted) for part, mean in means.items()
        }
        factor = fitted.fit.weight[own.series, experts.index(own.expert)] / sum(variances.values())
        for part, variance in variances.items():
            for name, chosen in _names(fitted, own.series, part).items():
                found.setdefault(name, np.zeros(count))[own.series[chosen]] += (factor * variance)[chosen]

    visit(fitted, experts, padding.series, runner, action)
    return found


def effects(fitted: Fitted, runner: Runner) -> Array:
    """The mean and standard deviation (2, S, powers, R) of the change in a transform of y / unit for one more
    of each regressor's column; NaN where the data cannot say."""
    experts, count = fitted.settings.full_experts, fitted.data.regressors.shape[1]
    found = np.full((2, len(fitted.data), len(experts), count), np.nan)

    def action(own: Conditioned) -> None:
        found[:, own.series, experts.index(own.expert)] = own.effects()

    visit(fitted, experts, np.arange(len(fitted.data)), runner, action)
    return np.where(np.isinf(fitted.fit.views[FULL].regressor_sd[:, None]), np.nan, found)


def correlations(fitted: Fitted, targets: Targets, h: int, runner: Runner) -> Array:
    """(B, h, h) for the B series of the targets, which are in order."""
    experts, series = fitted.settings.full_experts, targets.series[::h]
    # The simple forecasts are random walks.
    ahead = targets.positions.reshape(-1, h) - fitted.window.end[series, None]
    walk = np.sqrt(
        np.minimum(ahead[:, :, None], ahead[:, None]) / np.maximum(ahead[:, :, None], ahead[:, None])
    )
    result = walk * (fitted.fit.method[series] != Method.GP)[:, None, None]
    padding = Padding(fitted, targets)

    def action(own: Conditioned) -> None:
        covariance = own.posterior.joint(*own.inputs(*padding(own.series)[1:])).cpu().numpy()
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
        weight = fitted.fit.weight[own.series, experts.index(own.expert), None, None]
        result[np.searchsorted(series, own.series)] += weight * covariance / sd[:, :, None] / sd[:, None]

    visit(fitted, experts, series, runner, action)
    # Without any noise, rounding can leave a covariance that has no correlation to give.
    valid = np.isfinite(result).all((1, 2)) & np.isclose(np.diagonal(result, axis1=1, axis2=2), 1).all(1)
    return np.where(valid[:, None, None], result, walk)
