"""Taking a forecast apart: components, their shares of the variance, and the effects of regressors."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from gpts.errors import InputError
from gpts.gp.spec import FIRST_COLUMN
from gpts.inference import prediction, simple
from gpts.inference.batching import Group
from gpts.inference.fitted import Method
from gpts.inference.prediction import Layout, Targets, View
from gpts.workflow import forecasts, history
from gpts.workflow.state import State
from gpts.workflow.summary import scale_name

Array = np.ndarray


def _parts(group: Group) -> dict[str, list[int]]:
    """The kernels of each component. The trend, which carries the series' mean, is always there."""
    parts: dict[str, list[int]] = {"trend": []}
    for index, term in enumerate(group.terms):
        parts.setdefault(term.component, []).append(index)
    return parts


def _ordered(names: Any) -> list[str]:
    return sorted(names, key=lambda name: (name != "trend", not name.startswith("season"), name))


def _scales(state: State, series: Array) -> tuple[Array, Array, dict[str, Array]]:
    """Every pair of an item of ``series`` and a scale that counts in it, and the columns for the scale."""
    fit, powers = state.problem.fit, state.problem.settings.powers
    weight = np.where((fit.method == Method.GP)[:, None], fit.weight[:, :-1], np.eye(len(powers))[0])[series]
    item, scale = np.nonzero(weight > 0)
    order = np.lexsort((scale, series[item]))
    item, scale = item[order], scale[order]
    return (
        item,
        scale,
        {"scale": np.array([scale_name(p) for p in powers])[scale], "weight": weight[item, scale]},
    )


def _unit_on_scale(state: State, series: Array, scale: Array) -> tuple[Array, Array]:
    """The factor and the offset from a transform of y / unit to the same transform of y."""
    unit, power = state.problem.fit.unit[series], np.array(state.problem.settings.powers)[scale]
    return unit**power, np.where(power == 0, np.log(unit), 0.0)


def timeline(state: State, h: int, X_df: Any, tail: float = np.inf) -> tuple[Targets, pd.Index]:
    """The history, or the last ``tail`` steps of it, and then the horizon."""
    targets, times, _ = history.past(state)
    ends = np.searchsorted(targets.series, targets.series, "right")
    recent = ends - np.arange(len(ends)) <= tail
    targets, times = targets.select(recent), times[recent]
    if not h:
        return targets, times
    ahead, later = forecasts.future(state, h, X_df)
    pairs = zip(vars(targets).values(), vars(ahead).values(), strict=True)
    return Targets(*map(np.concatenate, pairs)), times.append(later)


def season_periods(state: State) -> list[dict[str, float]]:
    """For each series, the period in steps of each of its seasonal components."""
    found: list[dict[str, float]] = [{} for _ in range(len(state.panel))]
    for group, series in state.problem.groups(np.arange(len(found)), torch.device("cpu")):
        seasonal = [term for term in group.terms if term.component.startswith("season")]
        for index in series:
            found[index] = {term.component: term.kernel.period / group.step for term in seasonal}
    return found


def component_moments(state: State, targets: Targets) -> dict[str, Array]:
    """Each component's mean and standard deviation (2, R, powers), on the transforms of y itself."""
    problem, powers = state.problem, np.array(state.problem.settings.powers)
    shape = (2, len(targets.series), len(powers))
    layout, found = Layout(targets, len(state.panel)), {"trend": np.zeros(shape)}

    def action(view: View) -> None:
        if view.scale < len(powers):
            rows, at, columns = layout(view)
            for name, kernels in _parts(view.group).items():
                moments = view.restore(*view.posterior.marginal(at, columns, kernels), level=name == "trend")
                found.setdefault(name, np.zeros(shape))[:, rows, view.scale] = moments

    prediction.visit(problem, layout.series, state.options.runner(), action)
    plain = problem.fit.method[targets.series] != Method.GP
    steps = (targets.positions - problem.window.end[targets.series])[plain]
    found["trend"][:, plain, 0] = simple.predict(problem.fit.simple[targets.series[plain]], steps)
    factor, offset = _unit_on_scale(state, targets.series[:, None], np.arange(len(powers)))
    result = {name: found[name] * factor for name in _ordered(found)}
    result["trend"][0] += offset
    broken = ~np.isfinite(sum(result.values(), np.zeros(shape))).all((0, 2))
    forecasts.report_broken(state, np.unique(targets.series[broken]), "its components are missing")
    return result


def components(state: State, h: int, X_df: Any) -> pd.DataFrame:
    targets, times = timeline(state, h, X_df)
    item, scale, labels = _scales(state, targets.series)
    parts = component_moments(state, targets)
    means = {name: moments[0, item, scale] for name, moments in parts.items()}
    spreads = {f"{name}-sd": moments[1, item, scale] for name, moments in parts.items()}
    columns = labels | means | {"total": sum(means.values())} | spreads
    return state.table(targets.series[item], times[item], columns)


def variance_shares(state: State) -> pd.DataFrame:
    """The variance of each component's posterior mean over the history, and the noise's, as shares."""
    problem, count = state.problem, len(state.panel)
    layout = Layout(history.observations(state)[0], count)
    found = {"noise": np.zeros(count), "trend": np.zeros(count)}

    def action(view: View) -> None:
        rows, at, columns = layout(view)
        counted = np.diff(rows, axis=1, prepend=-1) != 0
        variances = {"noise": view.posterior.covariance.noise.cpu().numpy()}
        for name, kernels in _parts(view.group).items():
            variances[name] = view.posterior.mean(at, columns, kernels).cpu().numpy().var(1, where=counted)
        factor = problem.fit.weight[view.series, view.scale] / sum(variances.values())
        for name, variance in variances.items():
            found.setdefault(name, np.zeros(count))[view.series] += factor * variance

    prediction.visit(problem, layout.series, state.options.runner(), action)
    forecasts.report_broken(state, np.flatnonzero(np.isnan(found["noise"])), "its shares are missing")
    names = [*_ordered(found.keys() - {"noise"}), "noise"]
    shares = {name: np.where(problem.fit.method == Method.GP, found[name], np.nan) for name in names}
    return state.table(np.arange(count), None, shares)


def effects(state: State) -> pd.DataFrame:
    """The change on each fitted scale for one more of each regressor; NaN where the data cannot say."""
    fit, names = state.problem.fit, state.panel.regressor_names
    if not names:
        raise InputError("the model has no regressors: name their columns in Forecaster(regressors=[...])")
    found = np.full((2, *fit.weight.shape, len(names)), np.nan)

    def action(view: View) -> None:
        columns = [view.group.structure.column_inputs.index(FIRST_COLUMN + k) for k in range(len(names))]
        moments = view.restore(*(moment[:, columns] for moment in view.posterior.coefficients()), level=False)
        found[:, view.series, view.scale] = moments

    everyone = np.arange(len(state.panel))
    prediction.visit(state.problem, everyone, state.options.runner(), action)
    series, scale, labels = _scales(state, everyone)
    per_unit = _unit_on_scale(state, series, scale)[0][:, None] / fit.regressor_scale[series]
    effect, sd = (found[:, series, scale] * np.where(per_unit > 0, per_unit, np.nan)).reshape(2, -1)
    columns = {key: np.repeat(label, len(names)) for key, label in labels.items()}
    columns |= {"regressor": np.tile(names, len(series)), "effect": effect, "sd": sd}
    return state.table(np.repeat(series, len(names)), None, columns)
