"""Gathering what the rule sees of a fit, and putting its weights and calibration into a distribution."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gpts.engine.fitted import Fitted
from gpts.engine.runner import Runner
from gpts.method import features, rule, seasons, windows
from gpts.method.collection import Targets
from gpts.method.distribution import Distribution
from gpts.method.settings import FULL, OCCURRENCE, Expert
from gpts.method.simple import Method
from gpts.ragged import run_starts

Array = np.ndarray

_BLOCK_ROWS = 4_000
_PROBES = np.array([[-1.0, 0.0, 1.0]])


def _prepare(
    fitted: Fitted, targets: Targets, experts: list[Expert], volatility: Array, plain: Distribution
) -> tuple[Array, Callable[[Array], rule.Inputs]]:
    """The future targets of series with a GP, in order of series, and a function for their inputs."""
    data, fit, window = fitted.used, fitted.fit, fitted.window
    ahead = targets.positions - window.end[targets.series]
    future = np.flatnonzero((ahead > 0) & (fit.method[targets.series] == Method.GP))

    given = data.seasons.shape[1]
    cycles = seasons.main_cycles(fit.periods, given, window.span, 2) * ~window.dense[:, None]
    recent = windows.latest(data, window, np.minimum(features.described_span(cycles), window.span))
    bounds = np.column_stack(
        [data.offsets[:-1] + recent.first, data.offsets[:-1] + recent.last, window.dense]
    )
    of_series = features.of_series(
        window.count,
        window.span,
        fit.periods,
        given,
        data.steps_per_year,
        fit.has(OCCURRENCE),
        fitted.inputs.matters.sum(1) > 0,
    )
    block = np.column_stack([fit.views[expert.view].block for expert in experts])
    span = block * np.column_stack([fit.views[expert.view].points for expert in experts])
    further = np.array([expert.view != FULL for expert in experts])

    def of_rows(rows: Array) -> rule.Inputs:
        own, distribution = targets.series[rows], plain.select(rows)
        starts = run_starts(own[1:] != own[:-1])
        series, offsets = own[starts], np.append(starts, len(rows))
        described = bounds[series], fit.unit[series], cycles[series], offsets, ahead[rows]
        traits, levels, by_row = features.describe(data.values, data.positions, *described)
        which = np.repeat(np.arange(len(series)), offsets[1:] - starts)
        curves = np.array([distribution.expert_curve(m, _PROBES)[0] for m in range(len(experts))])
        low, median, high = curves.T
        share = np.where(np.isfinite(low + high), np.where(further, 1.0, distribution.weight), 0.0)
        forecasts = features.Forecasts(
            median, (high - low) / 2, volatility[own], share, block[own], span[own], ~further
        )
        past = features.History(traits[which], levels[which], by_row)
        found = features.of_rows(of_series[own], past, cycles[own], window.count[own], ahead[rows], forecasts)
        return rule.Inputs(*found, share, np.where(share > 0, median, 0.0))

    return future[np.argsort(targets.series[future], kind="stable")], of_rows


def inputs(
    fitted: Fitted, targets: Targets, experts: list[Expert], volatility: Array, plain: Distribution
) -> Iterator[tuple[Array, rule.Inputs]]:
    """The targets that lie in the future of a series with a GP, in blocks, each with the rule's inputs."""
    future, of_rows = _prepare(fitted, targets, experts, volatility, plain)
    for start in range(0, len(future), _BLOCK_ROWS):
        yield (rows := future[start : start + _BLOCK_ROWS]), of_rows(rows)


def apply(
    fitted: Fitted,
    targets: Targets,
    experts: list[Expert],
    volatility: Array,
    plain: Distribution,
    runner: Runner,
) -> Distribution:
    """The distribution under the config's rule."""
    assert fitted.settings.rule is not None
    coefficients = fitted.settings.rule.coefficients([expert.name for expert in experts])
    weight, calibration = plain.weight.copy(), np.tile([0.0, 1.0, 1.0], (len(plain), 1))
    unsettled, full = fitted.window.end - fitted.shift < fitted.settings.settle, len(fitted.settings.powers)
    future, of_rows = _prepare(fitted, targets, experts, volatility, plain)

    def weigh(block: slice) -> None:
        own = of_rows(rows := future[block])
        found, (_, lower, upper) = rule.weigh(coefficients, own)
        # A fresh shift looks to the rule like skew, which would favour the concave transforms.
        if (fresh := unsettled[targets.series[rows]]).any():
            shares = own.share[fresh, :full]
            found[fresh, :full] = shares * (found[fresh, :full].sum(1) / shares.sum(1))[:, None]
        weight[rows], calibration[rows] = found, np.column_stack([(found * own.median).sum(1), lower, upper])

    runner.map(weigh, runner.blocks(len(future), _BLOCK_ROWS))
    return replace(plain, weight=weight, calibration=calibration)
