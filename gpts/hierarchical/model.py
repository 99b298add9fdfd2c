"""The hierarchical GP of Corani, Benavoli and Zaffalon (2021), by ADVI (Kucukelbir et al., 2017).

    nu ~ Normal(the config's loc, 5)        lambda ~ Gamma(1, 1)
    log theta[i] ~ Normal(nu, lambda)       y[i] ~ GP(theta[i])     for each series i

The Markov chain of `gpts.hierarchical.gibbs` then carries on from ADVI's result and removes its bias.
The softplus term of `LogNormalPrior` has no place here: it is a change of variables, which moves a
mode but not a distribution. This module needs Pyro, and uses neither its parameter store nor its optimisers.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from gpts.gp.spec import PriorSpec
from gpts.hierarchical.gibbs import NU_SPREAD, Walkers, draw_priors
from gpts.inference.objective import NegativeLogPosterior

Array = np.ndarray
Key = tuple[str, str]  # a term's name, or "noise", and a hyperparameter's

#: A prior that fewer series inform stays as it is.
MIN_SERIES = 10
_ADVI_SHARE = 0.075
_FIRST_RATE, _LAST_RATE = 0.1, 0.02
# A draw far in the tail can have a gradient that would wipe out Adam's memory for hundreds of steps.
_MAX_GRADIENT = 100.0


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _is_length(key: Key) -> bool:
    return key[1] not in ("variance", "bias")


def _ties(priors: Mapping[Key, PriorSpec]) -> tuple[list[int], list[int]]:
    """Which nu and which lambda each prior has. What the config gives one value stays tied."""
    kinds = {key: "length" if _is_length(key) else "variance" for key in priors}
    variances = {priors[key] for key in priors if kinds[key] == "variance"}
    scales = {kind: {priors[key].scale for key in priors if kinds[key] == kind} for kind in kinds.values()}
    nu = [kind if kind == "variance" and len(variances) == 1 else key for key, kind in kinds.items()]
    lam = [kind if len(scales[kind]) == 1 else key for key, kind in kinds.items()]

    def numbered(labels: list[Hashable]) -> list[int]:
        return [list(dict.fromkeys(labels)).index(label) for label in labels]

    return numbered([*nu]), numbered([*lam])


class Part(NamedTuple):
    """A batch of series with one model."""

    columns: tuple[Key, ...]  # the prior that each column of theta has
    objective: NegativeLogPosterior
    theta: Tensor  # (B, p), the MAP estimates


#: Calls a task for each pair of a context and some members, perhaps in threads and with the members split.
Run = Callable[[Callable[[tuple[Part, int], Array], None], Sequence[tuple[tuple[Part, int], Array]]], object]


class _Block:
    """Series with the same hyperparameters, and for each a full-rank Gaussian guide over their logarithms."""

    def __init__(self, parts: list[Part], keys: list[Key], run: Run) -> None:
        self.parts, self.run, columns, structure = parts, run, parts[0].columns, parts[0].objective.structure
        # A hyperparameter that the config does not state, such as a shift's variance, keeps its prior.
        self.learned = torch.tensor([key in keys for key in columns], device="cpu")
        self.index = [keys.index(key) if key in keys else 0 for key in columns]
        self.used = [keys.index(key) for key in columns if key in keys]
        self.lengths = np.flatnonzero([_is_length(key) for key in columns])
        self.fixed = structure.prior_mean.cpu(), structure.prior_sd.cpu()

        # The means are offsets from the prior's, so that all series follow a move of nu at once.
        self.offset = torch.cat([part.theta.cpu() for part in parts]) - self.fixed[0]
        self.log_spread = torch.full_like(self.offset, math.log(0.3))
        self.coupling = self.offset.new_zeros(len(self.offset), len(columns), len(columns))

    def per_column(self, values: Tensor, which: int) -> Tensor:
        return values[self.index].where(self.learned, self.fixed[which])

    def guide(self, nu: Tensor) -> dist.MultivariateNormal:
        # Many couplings share a row, so each must move more slowly than the spread does.
        unit = 0.2 * self.coupling.tril(-1) + torch.diag_embed(torch.ones_like(self.offset))
        lower = self.log_spread.exp()[..., None] * unit
        return dist.MultivariateNormal(
            self.per_column(nu, 0) + self.offset, scale_tril=lower, validate_args=False
        )

    def evaluate(self, point: Tensor) -> Tensor:
        """For each series, its log likelihood and then the gradient of that: (S, 1 + p)."""
        result = point.new_zeros(len(point), 1 + point.shape[1])

        def task(place: tuple[Part, int], members: Array) -> None:
            (_, objective, theta), rows = place[0], torch.from_numpy(place[1] + members)
            if len(members) < len(theta):
                objective = objective.select(torch.from_numpy(members).to(theta.device))
            result[rows] = -torch.column_stack(objective.likelihood(point[rows].to(theta.device))).cpu()

        starts = np.cumsum([0, *(len(part.theta) for part in self.parts)]).tolist()
        self.run(
            task,
            [((part, at), np.arange(len(part.theta))) for part, at in zip(self.parts, starts, strict=False)],
        )
        return result

    def walkers(self, nu: Tensor, rng: np.random.Generator) -> Walkers:
        guide, jumpy = self.guide(nu), self.lengths if len(self.lengths) else np.arange(len(self.index))

        def evaluate(theta: Array) -> Array:
            return self.evaluate(torch.from_numpy(theta)).numpy()

        return Walkers(evaluate, guide.sample().numpy(), guide.scale_tril.numpy(), jumpy, rng)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        """The sum over series, differentiable once. A draw whose K cannot be factorised adds nothing."""
        point = theta.detach()
        result = self.evaluate(point)
        result = result.where(result.isfinite().all(1, keepdim=True), 0.0)
        return (
            result[:, 0].sum() + (result[:, 1:].clamp(-_MAX_GRADIENT, _MAX_GRADIENT) * (theta - point)).sum()
        )


class _Hierarchy:
    """The Pyro model and guide for the series of one section of a config."""

    def __init__(self, parts: list[Part], priors: Mapping[Key, PriorSpec], run: Run) -> None:
        alike: dict[tuple[Key, ...], list[Part]] = {}
        for part in parts:
            alike.setdefault(part.columns, []).append(part)
        self.blocks = [_Block(own, list(priors), run) for own in alike.values()]
        count = sum(len(part.theta) for part in parts)
        self.nu_index, self.lambda_index = _ties(priors)
        locs = dict(zip(self.nu_index, (prior.loc for prior in priors.values()), strict=True))
        scales = dict(zip(self.lambda_index, (prior.scale for prior in priors.values()), strict=True))
        self.centre = _tensor(list(locs.values()))
        # The guide's means of nu and of log lambda, and the logarithms of their standard deviations.
        self.nu, self.log_lambda = self.centre.clone(), _tensor(list(scales.values())).log()
        self.nu_spread, self.lambda_spread = (
            torch.full_like(mean, -math.log(count) / 2) for mean in (self.nu, self.log_lambda)
        )

    def model(self) -> None:
        one = torch.ones_like(self.log_lambda)
        nu = pyro.sample("nu", dist.Normal(self.centre, NU_SPREAD).to_event())[self.nu_index]
        lam = pyro.sample("lambda", dist.Gamma(one, one).to_event())[self.lambda_index]
        for k, block in enumerate(self.blocks):
            prior = dist.Normal(block.per_column(nu, 0), block.per_column(lam, 1))
            theta = pyro.sample(f"theta_{k}", prior.expand(block.offset.shape).to_event())
            pyro.factor(f"y_{k}", block.log_likelihood(theta))

    def guide(self) -> None:
        pyro.sample("nu", dist.Normal(self.nu, self.nu_spread.exp()).to_event())
        pyro.sample("lambda", dist.LogNormal(self.log_lambda, self.lambda_spread.exp()).to_event())
        for k, block in enumerate(self.blocks):
            pyro.sample(f"theta_{k}", block.guide(self.nu[self.nu_index]).to_event())

    def optimise(self, steps: int, progress: Callable[[int], object]) -> None:
        """ADVI."""
        shared = [self.nu, self.log_lambda, self.nu_spread, self.lambda_spread]
        own = [tensor for b in self.blocks for tensor in (b.offset, b.log_spread, b.coupling)]
        optimiser = torch.optim.Adam([tensor.requires_grad_() for tensor in shared + own], betas=(0.9, 0.99))
        elbo = Trace_ELBO(max_plate_nesting=0)
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (step / steps)
            optimiser.zero_grad()
            elbo.differentiable_loss(self.model, self.guide).backward()
            optimiser.step()
            progress(1)

    @torch.no_grad()
    def sample(self, steps: int, rng: np.random.Generator, progress: Callable[[int], object]) -> Array:
        """The posterior means of each prior's nu and lambda (2, priors), from the chain's second half."""
        of_nu, of_lambda = np.array(self.nu_index), np.array(self.lambda_index)
        nu, lam, draws = self.nu.detach().numpy(), self.log_lambda.exp().numpy(), []
        walkers = [block.walkers(self.nu[self.nu_index], rng) for block in self.blocks]
        for step in range(steps):
            samples = []
            for block, own in zip(self.blocks, walkers, strict=True):
                loc, scale = (
                    block.per_column(torch.from_numpy(values), which).numpy()
                    for which, values in enumerate([nu[of_nu], lam[of_lambda]])
                )
                if step % 2:
                    own.jump(loc, scale)
                else:
                    own.glide(loc, scale, adapt=step < steps // 2)
                samples.append(
                    (own.theta[:, block.learned.numpy()], of_nu[block.used], of_lambda[block.used])
                )
            nu, lam = draw_priors(samples, self.centre.numpy(), lam, rng)
            draws.append((nu[of_nu], lam[of_lambda]))
            progress(1)
        return np.mean(draws[steps // 2 :], axis=0)

    def informed(self) -> Array:
        """Whether enough series bear on each prior, or on one that is tied to it."""
        of_nu = np.array(self.nu_index)
        counts = np.zeros(len(self.centre), int)
        for block in self.blocks:
            counts[np.unique(of_nu[block.used])] += len(block.offset)
        return counts[of_nu] >= MIN_SERIES


def learn(
    parts: list[Part],
    priors: Mapping[Key, PriorSpec],
    run: Run,
    *,
    steps: int,
    seed: int,
    progress: Callable[[int], object] = lambda count: None,
) -> dict[Key, PriorSpec]:
    """Those of the ``priors`` that enough series bear on, as learned from them.

    Each series' guide starts at its MAP estimate. ``steps``
    counts the passes over the series, those of ADVI and those of the chain.
    """
    # Pyro draws from torch's global generator, which the fork puts back. Only the likelihood leaves the CPU.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        hierarchy = _Hierarchy(parts, priors, run)
        first = int(steps * _ADVI_SHARE)
        hierarchy.optimise(first, progress)
        with np.errstate(all="ignore"):
            nu, lam = hierarchy.sample(steps - first, np.random.default_rng(seed), progress).round(3)
    # The bounds are those of a config file.
    found = map(PriorSpec, nu.clip(-50, 50).tolist(), lam.clip(1e-3, 100).tolist())
    rows = zip(priors, found, hierarchy.informed(), strict=True)
    return {key: prior for key, prior, informed in rows if informed}
