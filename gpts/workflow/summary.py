"""What happened to each series: the summary table and the closing warning."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import torch

from gpts.errors import FitError
from gpts.inference.fitted import Method
from gpts.inference.optimisers import Outcome
from gpts.inference.prediction import is_short
from gpts.workflow import checks
from gpts.workflow.state import State

Array = np.ndarray

_REASONS = {
    "empty": "it has no observed value, so it has no forecast",
    "fallback": "the fit failed from both starts, so the forecast is a random walk from the last value",
    "short": "it is too short to judge its spread or its season, so the intervals are widened",
    "constant": "all its values are equal",
    "linear": "its values lie on a straight line",
    "unconverged": "the optimiser ran out of evaluations, so the best point seen is used",
    "partial": "the fit failed on one scale, so the others make the forecast",
    "retried": "the first start failed, and the fit is from the second",
    "ok": "",
}
_STATUSES = np.array(list(_REASONS), dtype=object)
_ERRORS = ("empty", "fallback")
_WARNINGS = (*_ERRORS, "unconverged", "partial", "retried")
_NAMED = 10


def scale_name(power: float) -> str:
    return {1.0: "raw", 0.5: "sqrt", 0.0: "log"}.get(power, f"power_{power:g}")


def _codes(state: State) -> Array:
    fit = state.problem.fit
    cases = [
        fit.method == Method.NONE,
        fit.method == Method.FALLBACK,
        is_short(state.problem),
        fit.method == Method.CONSTANT,
        fit.method == Method.LINE,
        fit.outcome == Outcome.LIMIT,
        fit.outcome == Outcome.FAILED,
        fit.retried,
    ]
    return np.select(cases, list(range(len(cases))), len(cases))


def troubles(state: State, among: Array | bool = True) -> dict[str, list[str]]:
    """The ids of the series with each status that the user must hear of."""
    status = np.where(among, _STATUSES[_codes(state)], "")
    found = {name: state.panel.ids[status == name].unique().astype(str).tolist() for name in _WARNINGS}
    return {name: ids for name, ids in found.items() if ids}


def merged(parts: Iterable[dict[str, list[str]]]) -> dict[str, list[str]]:
    """The troubles of several fits as those of one."""
    found: dict[str, dict[str, None]] = {}
    for part in parts:
        for name, ids in part.items():
            found.setdefault(name, {}).update(dict.fromkeys(ids))
    return {name: list(ids) for name, ids in found.items()}


def named(ids: Sequence[str]) -> str:
    return ", ".join(map(repr, ids[:_NAMED])) + f" and {len(ids) - _NAMED} more" * (len(ids) > _NAMED)


def report(found: dict[str, list[str]], strict: bool) -> None:
    """One warning for all troubles, or an error if ``strict`` and a series is without a GP forecast."""
    if found:
        message = "; ".join(f"series {named(ids)}: {_REASONS[name]}" for name, ids in found.items())
        if strict and found.keys() & set(_ERRORS):
            raise FitError(message)
        checks.warn(f"{message}. The summary lists every series")


def _reasons(state: State, codes: Array) -> Array:
    fit, window, panel = state.problem.fit, state.problem.window, state.panel
    reasons = np.array(list(_REASONS.values()), dtype=object)[codes]

    def note(series: Array, texts: Sequence[str]) -> None:
        reasons[series] = [
            f"{old}; {new}" if old else new for old, new in zip(reasons[series], texts, strict=True)
        ]

    cut = np.flatnonzero(window.dropped)
    option = np.where(window.dense[cut], "dense_window", "window")
    counts = zip(option, window.count[cut], (window.count + window.dropped)[cut], strict=True)
    note(
        cut,
        [f"cut by the {name} to the latest {used} of {total} observations" for name, used, total in counts],
    )
    events = [("outlier set aside", column) for column in fit.outliers.T] + [("level shift", fit.shift)]
    for name, positions in events:
        series = np.flatnonzero(positions >= window.origin)
        note(series, [f"{name} at {panel._time_at(int(i), positions[i])}" for i in series])
    return reasons


def summary(state: State) -> pd.DataFrame:
    problem, everyone = state.problem, np.arange(len(state.panel))
    fit, window, powers = problem.fit, problem.window, problem.settings.powers
    codes, is_gp, best = _codes(state), fit.method == Method.GP, fit.weight.argmax(1)
    patterns, which = np.unique(fit.periods, axis=0, return_inverse=True)
    seasons = np.array([" ".join(f"{p:g}" for p in row if p) for row in patterns], dtype=object)
    table = {
        "status": _STATUSES[codes],
        "reason": _reasons(state, codes),
        "n": window.count,
        "n_dropped": window.dropped,
        "freq": state.panel.labels(),
        "seasons": np.where(is_gp, seasons[which.ravel()], ""),
        "solver": np.where(is_gp, np.where(window.dense, "dense", "toeplitz"), ""),
        "evaluations": fit.evaluations,
        "scale": np.array([scale_name(power) for power in powers])[best],
    }
    if len(powers) > 1:
        table |= {
            f"weight_{scale_name(p)}": np.where(is_gp, fit.weight[:, m], np.nan) for m, p in enumerate(powers)
        }
    table["log_posterior"] = np.where(is_gp, fit.log_posterior[everyone, best], np.nan)
    regressors = {f"regressor_{k}": f"regressor_{name}" for k, name in enumerate(state.panel.regressor_names)}
    for group, series in problem.groups(everyone[is_gp], torch.device("cpu")):
        for column, (term, name) in enumerate(group.hyperparameters()):
            owner = "noise" if term is None else regressors.get(term.name, term.name)
            values = table.setdefault(f"{owner}_{name}", np.full(len(everyone), np.nan))
            values[series] = np.exp(fit.theta[series, best[series], column])
    return state.table(everyone, None, {name: np.array(column) for name, column in table.items()})
