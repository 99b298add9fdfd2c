"""The table of effects: of each regressor, of its categories or the points of its curve, and of each date."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpts.engine import explaining
from gpts.errors import InputError
from gpts.method.calendar_effects import typical_size
from gpts.method.settings import FULL
from gpts.method.shapes import Shapes
from gpts.method.transforms import Transform
from gpts.workflow.explain import by_scale, evidence_weights, in_own_units
from gpts.workflow.state import State

Array = np.ndarray


class _Rows(NamedTuple):
    """Each is a ``multiple`` of one regressor's column."""

    series: Array
    name: Array
    multiple: Array


def _mean_slopes(knots: Shapes, count: int) -> Array:
    """(S,): the slope of a line through each curve's knots, and 1 for a series without a curve."""

    def centered(values: Array) -> Array:
        return values - (np.bincount(knots.series, values, count) / sizes)[knots.series]

    sizes = np.bincount(knots.series, minlength=count)
    value, column = centered(knots.value), centered(knots.column)
    slopes = np.bincount(knots.series, value * column, count) / np.bincount(knots.series, value**2, count)
    return np.where(sizes > 0, slopes, 1.0)


def _of_regressor(state: State, k: int) -> Iterator[_Rows]:
    """A category's or a knot's effect is against the regressor's mean effect."""
    count, name, categories = len(state.panel), state.panel.regressor_names[k], state.panel.categories[k]
    own = state.fitted.inputs.shapes.of_regressor(k)
    if categories is None:
        own = own.where(own.bent)
        yield _Rows(np.arange(count), np.full(count, name, object), _mean_slopes(own, count))
    labels = [f"{name}={categories[int(x)] if categories else format(x, '.4g')}" for x in own.value.tolist()]
    center = state.fitted.fit.views[FULL].regressor_center[own.series, k]
    yield _Rows(own.series, np.array(labels, object), own.column - center)


@np.errstate(all="ignore")
def effects(state: State) -> pd.DataFrame:
    """NaN where the data cannot say."""
    fitted, names, terms = state.fitted, state.panel.regressor_names, state.fitted.inputs.terms
    if not (names or len(terms) or state.panel.holidays):
        raise InputError(
            "the model has no regressors, and no holiday or recurring date: name their columns in "
            "Forecaster(regressors=[...]), or give holidays"
        )
    transforms, weight = list[Transform](fitted.settings.powers), evidence_weights(state)
    found = explaining.effects(fitted, state.options.runner()) * in_own_units(state, transforms)[0, ..., None]
    parts = []
    for k in range(len(names)):
        for rows in _of_regressor(state, k):
            item, scale, labels = by_scale(rows.series, transforms, weight[rows.series])
            effect, sd = found[:, rows.series[item], scale, k] * rows.multiple[item]
            # Categories that make no difference have a column that never varies.
            if state.panel.categories[k] is not None:
                effect = np.where(rows.multiple[item] == 0, 0.0, effect)
            parts.append((rows.series[item], *labels.values(), rows.name[item], effect, np.abs(sd)))
    scales = np.select(
        [fitted.inputs.in_logs(fitted.data), fitted.inputs.relative], ["log", "relative"], "raw"
    )[terms.series]
    parts.append(
        (
            terms.series,
            scales,
            np.ones(len(terms)),
            terms.name,
            typical_size(terms, fitted.inputs.gap),
            terms.sd,
        )
    )
    series, scales, *columns = map(np.concatenate, zip(*parts, strict=True))
    rank = pd.Index([*(t.name for t in transforms), "log", "relative"]).unique().get_indexer(scales)
    order, titles = np.lexsort((rank, series)), ("scale", "weight", "regressor", "effect", "sd")
    table = {title: column[order] for title, column in zip(titles, (scales, *columns), strict=True)}
    return state.table(series[order], None, table)
