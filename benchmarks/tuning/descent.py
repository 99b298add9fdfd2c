"""Moving one band's priors to lower the pinball loss of its validation forecasts.

A MAP estimate solves ``gradient = 0``, so a small change of the priors moves it by the inverse Hessian
times the change in the prior's gradient. Each round fits a fresh sample of windows, linearises their
forecasts in that way, and takes a short step on the linearised loss.
"""

import math
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from benchmarks.tuning.windows import Sample, Source, draw
from gpts.gp.priors import log_density
from gpts.gp.spec import ModelSpec, PriorSpec, Tails
from gpts.inference import prediction
from gpts.inference.batching import Problem
from gpts.inference.fitting import evidence, fit_collection
from gpts.inference.objective import NegativeLogPosterior
from gpts.inference.posterior import Posterior
from gpts.inference.runner import Runner
from gpts.inference.scales import KNEE
from gpts.inference.settings import Settings

LEVELS = np.array([0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975])
# The median counts most, since MASE sees nothing else.
_LEVEL_WEIGHTS = torch.tensor([1.0, 1.0, 1.0, 4.0, 1.0, 1.0, 1.0]) / 10
_NUDGE = 1e-4
# Priors stay wide enough for series unlike those seen here.
_SCALES = (0.4, 3.0)
_PULL_TO_START = 2e-4
_COVERAGE_PENALTY = 6.0


def keys(model: ModelSpec) -> list[tuple[str, str]]:
    return [
        *((term, name) for term, spec in model.kernel.items() for name in spec.priors),
        ("noise", "variance"),
    ]


# After the priors, the vector holds these, each in units of a change that would matter about equally.
_UNITS = {"width": 0.2, "growth": 0.1, "short": 1.0, "log_width": 0.2, "recent": 0.4, "inverse_df": 0.1}
_UNITS |= {"log_temper": 1.0, "log_odds": 1.0}


def to_vector(model: ModelSpec) -> Tensor:
    """The priors' locs, their log variances, and then the rest."""
    priors = [*(p for term in model.kernel.values() for p in term.priors.values()), model.noise]
    rest = asdict(model.tails) | {"inverse_df": 1 / model.tails.df}
    rest |= {"log_temper": np.log(model.temper), "log_odds": model.log_odds}
    numbers = [p.loc for p in priors] + [2 * np.log(p.scale) for p in priors]
    return torch.tensor(numbers + [rest[name] / unit for name, unit in _UNITS.items()], dtype=torch.float64)


def _split(vector: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    loc, log_variance = vector[: -len(_UNITS)].chunk(2)
    rest = {name: x * unit for (name, unit), x in zip(_UNITS.items(), vector[-len(_UNITS) :], strict=True)}
    return loc, (log_variance / 2).exp(), rest


def from_vector(model: ModelSpec, vector: Tensor) -> ModelSpec:
    """The model with the vector's values, rounded and brought within their bounds."""
    loc, scale, tensors = _split(vector)
    rest = {name: round(float(x), 3) for name, x in tensors.items()}
    rows = zip(keys(model), loc.tolist(), scale.clamp(*_SCALES).tolist(), strict=True)
    priors = {key: PriorSpec(round(a, 2), round(b, 2)) for key, a, b in rows}
    kernel = {
        t: replace(spec, priors={n: priors[t, n] for n in spec.priors}) for t, spec in model.kernel.items()
    }
    weighting = {"temper": round(math.exp(rest.pop("log_temper")), 2), "log_odds": rest.pop("log_odds")}
    df = round(1 / min(max(rest.pop("inverse_df"), 1 / 50), 1 / 4), 1)
    tails = Tails(**rest | {"df": df, "recent": max(rest["recent"], 0.0)})
    return replace(model, kernel=kernel, noise=priors["noise", "variance"], tails=tails, **weighting)


class Linearised(NamedTuple):
    """W windows, M scales, H steps and P priors."""

    moments: Tensor  # (W, M, 2, H): the mean and the log standard deviation
    response: Tensor  # (W, M, 2, H, P): their change for a change in the log prior's gradient
    theta: Tensor  # (W, M, P), NaN where a window's model lacks the hyperparameter
    evidence: Tensor  # (W, M), NaN for a scale that was not fitted
    volatility: Tensor  # (W, M), the logarithm of the recent volatility


def linearise(problem: Problem, sample: Sample, model: ModelSpec, runner: Runner) -> Linearised:
    order, (count, steps) = {key: k for k, key in enumerate(keys(model))}, sample.actual.shape
    shape = (count, len(problem.settings.powers))
    moments, response = np.zeros((*shape, 2, steps)), np.zeros((*shape, 2, steps, len(order)))
    thetas, evidences = np.full((*shape, len(order)), np.nan), np.full(shape, np.nan)
    volatility = np.zeros(shape)
    layout = prediction.Layout(sample.targets, count)

    def action(view: prediction.View) -> None:
        if view.scale == shape[1]:
            return
        structure, solver, theta = view.group.structure, view.posterior.solver, view.posterior.theta
        objective, at = NegativeLogPosterior(structure, solver), layout(view)[1:]

        def measure(point: Tensor) -> tuple[np.ndarray, np.ndarray]:
            mean, sd = view.restore(*Posterior(structure, solver, point).marginal(*at))
            return np.stack([mean, np.log(sd)], axis=1), objective(point)[1].numpy()

        base = measure(theta)
        nudged = [measure(theta + nudge) for nudge in _NUDGE * torch.eye(theta.shape[1], dtype=theta.dtype)]
        jacobian, hessian = (
            np.nan_to_num(np.stack([(n[k] - base[k]) / _NUDGE for n in nudged], -1)) for k in (0, 1)
        )
        values, vectors = np.linalg.eigh((hessian + hessian.swapaxes(1, 2)) / 2)
        # Near a change of mode the response has no bound; the floor keeps such windows from dominating.
        inverse = (vectors / np.maximum(values, 0.2)[:, None]) @ vectors.swapaxes(1, 2)
        moments[view.series, view.scale] = base[0]
        evidences[view.series, view.scale] = evidence(view.batch)[view.members, view.scale]
        volatility[view.series, view.scale] = view.posterior.recent_volatility().log().numpy()
        moved = jacobian @ inverse[:, None]
        for column, (term, name) in enumerate(view.group.hyperparameters()):
            if (k := order.get(("noise" if term is None else term.source, name))) is not None:
                response[view.series, view.scale, ..., k] = moved[..., column]
                thetas[view.series, view.scale, k] = theta[:, column].numpy()

    prediction.visit(problem, layout.series, runner, action)
    return Linearised(*map(torch.from_numpy, (moments, response, thetas, evidences, volatility)))


class Surrogate:
    """The loss of a sample as a differentiable function of the vector, exact where it was linearised."""

    def __init__(self, problem: Problem, sample: Sample, model: ModelSpec, runner: Runner) -> None:
        fit, data = problem.fit, problem.data
        linear = linearise(problem, sample, model, runner)
        usable = fit.fitted[:, 0] & ~fit.fitted[:, -1] & linear.moments.isfinite().flatten(1).all(1).numpy()
        self.linear = Linearised(*(tensor[usable] for tensor in linear))
        self.powers, self.sample, self.prior = problem.settings.powers, sample, _split(to_vector(model))[:2]

        def column(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values[usable].astype(float)).reshape(usable.sum(), -1, 1)

        unit, starts = fit.unit[:, None], data.offsets[:-1]
        self.actual, self.scale = column(sample.actual / unit), column(sample.scale / fit.unit)
        self.ahead = column(sample.targets.positions.reshape(len(unit), -1) - problem.window.end[:, None])
        self.count, self.peak = (
            column(problem.window.count),
            column(np.fmax.reduceat(data.values, starts) / fit.unit),
        )
        self.floor = column(np.where(np.fmin.reduceat(data.values, starts) >= 0, 0, -np.inf))
        self.source = torch.from_numpy(sample.source[usable])

    def quantiles(self, vector: Tensor) -> Tensor:
        """(W, H, levels): `gpts.inference.distribution` in a form that autograd can follow."""
        loc, scale, rest = _split(vector)
        present, theta = self.linear.theta.isfinite(), self.linear.theta.nan_to_num()
        pull = (theta - self.prior[0]) / self.prior[1] ** 2 - (theta - loc) / scale**2
        mean, log_sd = (
            self.linear.moments + torch.einsum("wmkhp,wmp->wmkh", self.linear.response, pull)
        ).unbind(2)
        gained = ((log_density(theta, loc, scale) - log_density(theta, *self.prior)) * present).sum(-1)
        logits = rest["log_temper"].exp() * (
            self.linear.evidence.nan_to_num() + gained / self.count[:, 0].sqrt()
        )
        logits = logits + rest["log_odds"] * (1 - torch.tensor(self.powers))
        weights = logits.masked_fill(self.linear.evidence.isnan(), -torch.inf).softmax(1)

        z, inverse_df = torch.from_numpy(special.ndtri(LEVELS)), rest["inverse_df"]
        t = z + (z**3 + z) * inverse_df / 4 + (5 * z**5 + 16 * z**3 + 3 * z) * inverse_df**2 / 96
        t = t * (rest["width"] + rest["growth"] * self.ahead.log() + rest["short"] / self.count.sqrt()).exp()
        total = torch.zeros(())
        for m, power in enumerate(self.powers):
            wider = rest["log_width"] * (1 - power) + rest["recent"] * self.linear.volatility[:, m, None]
            u, knee = (
                mean[:, m, :, None] + (log_sd[:, m] + wider).exp()[..., None] * t,
                KNEE * self.peak.abs(),
            )
            if power == 0:
                u = u.minimum(knee.log()).exp() * (1 + (u - knee.log()).clamp(min=0))
            elif power != 1:
                u = u.clamp(min=1e-12) ** (1 / power)
            total = total + weights[:, m, None, None] * u
        return total.maximum(self.floor)

    def __call__(self, vector: Tensor) -> Tensor:
        quantiles, known = self.quantiles(vector), self.actual.isfinite()
        error = (self.actual.nan_to_num() - quantiles) / self.scale
        pinball = (error * (torch.from_numpy(LEVELS) - (error < 0).double()) * _LEVEL_WEIGHTS * known).sum(
            (1, 2)
        )
        pinball = pinball / known.sum((1, 2))
        softness = 0.04 * (quantiles[..., -2:-1] - quantiles[..., 1:2]).detach().clamp(min=1e-9) / self.scale
        below = torch.sigmoid(-error / softness) * known
        loss, weights = torch.zeros(()), [source.weight for source in self.sample.sources]
        for index, weight in enumerate(weights):
            own = self.source == index
            # A few wild windows would otherwise decide the step.
            cap = 8 * pinball[own].detach().mean()
            share = below[own].sum((0, 1)) / known[own].sum()
            miss = (share[-2] - share[1] - 0.8) ** 2 + 2 * (share[-1] - share[0] - 0.95) ** 2
            loss = loss + weight * ((pinball[own] / cap).log1p().mean().log() + _COVERAGE_PENALTY * miss)
        return loss / sum(weights)


def _step(surrogate: Surrogate, here: Tensor, start: Tensor, caution: float) -> Tensor:
    change = torch.zeros_like(here, requires_grad=True)
    optimiser = torch.optim.LBFGS([change], max_iter=20, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        penalty = caution * change.square().sum() + _PULL_TO_START * (here + change - start).square().sum()
        loss = 100 * (surrogate(here + change) + penalty)
        loss.backward()
        return loss

    optimiser.step(closure)
    return here + change.detach().clamp(-0.6, 0.6)


def tune(
    settings: Settings, band: str, sources: list[Source], count: int, rounds: int, runner: Runner
) -> ModelSpec:
    """The band's model after some rounds on ``count`` windows each: the mean of the later rounds' results."""
    model = settings.models[band]
    start, visited = to_vector(model), []
    for index in range(rounds):
        sample = draw(sources, count, seed=1 + index)
        problem = fit_collection(sample.data, replace(settings, models={band: model}), runner)
        surrogate = Surrogate(problem, sample, model, runner)
        visited.append(_step(surrogate, to_vector(model), start, 0.002 * (1 + 2 * index / rounds)))
        model = from_vector(model, visited[-1])
    return from_vector(model, torch.stack(visited[rounds // 2 :]).mean(0))


def score(settings: Settings, sources: list[Source], count: int, runner: Runner) -> pd.DataFrame:
    """The engine's own forecasts of one fixed sample of windows, scored by source."""
    sample = draw(sources, count, seed=0)
    problem = fit_collection(sample.data, settings, runner)
    quantiles = (
        prediction.predict(problem, sample.targets, runner).quantile(LEVELS).reshape(*sample.actual.shape, -1)
    )
    error = (sample.actual[..., None] - quantiles) / sample.scale[:, None, None]
    known = np.where(np.isnan(sample.actual), np.nan, 1.0)
    by_step = {
        "MASE": np.abs(error[..., 3]),
        "pinball": 2 * (error * (LEVELS - (error < 0))).mean(-1),
        "80%": known * ((error[..., 1] >= 0) & (error[..., -2] <= 0)),
        "95%": known * ((error[..., 0] >= 0) & (error[..., -1] <= 0)),
    }
    table = pd.DataFrame({name: np.nanmean(values, axis=1) for name, values in by_step.items()})
    return table.groupby(np.array([source.name for source in sources])[sample.source], sort=False).mean()
