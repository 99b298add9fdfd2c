"""Gathering what the rule sees of a fit, and putting its weights and calibration into a distribution."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpts.engine.fitted import Fitted
from gpts.method import features, rule, seasons, windows
from gpts.method.collection import Targets
from gpts.method.distribution import Distribution
from gpts.method.settings import FULL, OCCURRENCE, Expert
from gpts.method.simple import Method

Array = np.ndarray

_BLOCK_ROWS = 4_000
_PROBES = np.array([[-1.0, 0.0, 1.0]])


def inputs(
    fitted: Fitted, targets: Targets, experts: list[Expert], volatility: Array, plain: Distribution
) -> Iterator[tuple[Array, rule.Inputs]]:
    """The targets that lie in the future of a series with a GP, in blocks, each with the rule's inputs."""
    data, fit, window = fitted.used, fitted.fit, fitted.window
    ahead = targets.positions - window.end[targets.series]
    rows = np.flatnonzero((ahead > 0) & (fit.method[targets.series] == Method.GP))
    rows = rows[np.argsort(targets.series[rows], kind="stable")]
    series, starts, owner = np.unique(targets.series[rows], return_index=True, return_inverse=True)

    given = data.seasons.shape[1]
    cycles = seasons.main_cycles(fit.periods, given, window.span, 2) * ~window.dense[:, None]
    recent = windows.latest(data, window, np.minimum(features.described_span(cycles), window.span))
    bounds = np.column_stack(
        [data.offsets[:-1] + recent.first, data.offsets[:-1] + recent.last, window.dense]
    )
    history = features.describe(
        data.values,
        data.positions,
        bounds[series],
        fit.unit[series],
        cycles[series],
        np.append(starts, len(rows)),
        ahead[rows],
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

    for start in range(0, len(rows), _BLOCK_ROWS):
        part = slice(start, start + _BLOCK_ROWS)
        own, which, distribution = targets.series[rows[part]], owner[part], plain.select(rows[part])
        low, median, high = np.stack(
            [distribution.expert_curve(m, _PROBES)[0] for m in range(len(experts))], axis=1
        ).transpose(2, 0, 1)
        share = np.where(np.isfinite(low + high), np.where(further, 1.0, distribution.weight), 0.0)
        forecasts = features.Forecasts(
            median, (high - low) / 2, volatility[own], share, block[own], span[own], ~further
        )
        past = features.History(history.traits[which], history.levels[which], history.rows[part])
        found = features.of_rows(
            of_series[own], past, cycles[own], window.count[own], ahead[rows[part]], forecasts
        )
        yield rows[part], rule.Inputs(*found, share, np.where(share > 0, median, 0.0))


def apply(
    fitted: Fitted, targets: Targets, experts: list[Expert], volatility: Array, plain: Distribution
) -> Distribution:
    """The distribution under the config's rule."""
    assert fitted.settings.rule is not None
    coefficients = fitted.settings.rule.coefficients([expert.name for expert in experts])
    weight, calibration = plain.weight.copy(), np.tile([0.0, 1.0, 1.0], (len(plain), 1))
    unsettled, full = fitted.window.end - fitted.shift < fitted.settings.settle, len(fitted.settings.powers)
    for rows, own in inputs(fitted, targets, experts, volatility, plain):
        found, (_, lower, upper) = rule.weigh(coefficients, own)
        # A fresh shift looks to the rule like skew, which would favour the concave transforms.
        fresh, shares = unsettled[targets.series[rows]], own.share[:, :full]
        found[fresh, :full] = (shares * (found[:, :full].sum(1) / shares.sum(1))[:, None])[fresh]
        weight[rows], calibration[rows] = found, np.column_stack([(found * own.median).sum(1), lower, upper])
    return replace(plain, weight=weight, calibration=calibration)
