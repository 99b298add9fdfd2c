"""A user's `TimeSeriesGP` as the structure, the solver and the objective of the fast path.

The optimiser moves a *point*, with the columns of theta. Where a hyperparameter is the softplus of its raw
parameter, the point holds its logarithm, as theta does. Under any other constraint it is the raw one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from gpytorch.constraints import Positive
from gpytorch.constraints.constraints import softplus
from torch import Tensor

from gpts.errors import InputError
from gpts.gp.model import TimeSeriesGP
from gpts.gp.priors import LogNormalPrior
from gpts.inference import contract
from gpts.inference.compare import checked_backend
from gpts.inference.objective import NegativeLogPosterior
from gpts.inference.structure import Structure, is_native, summands
from gpts.linalg import DenseSolver, Solver, ToeplitzSolver

_MAX_DENSE_CELLS = 50_000_000


class _Column(NamedTuple):
    """A raw parameter in theta. Without an owner, theta holds it as it is, for a kernel that is not ours."""

    raw: Tensor
    owner: Any = None
    name: str = ""

    @property
    def constraint(self) -> Any:
        return getattr(self.owner, f"raw_{self.name}_constraint", None)

    @property
    def in_logs(self) -> bool:
        return type(self.constraint) is Positive and self.constraint._transform is softplus  # noqa: SLF001


class _LogPrior(torch.nn.Module):
    """The prior terms of `ExactMarginalLogLikelihood`, as a module that `functional_call` can run."""

    def __init__(self, model: TimeSeriesGP) -> None:
        super().__init__()
        self.model = model

    def forward(self) -> Tensor:
        y = self.model.train_targets
        total = y.new_zeros(y.shape[:-1], dtype=torch.float64)
        for _, module, prior, read, _ in self.model.named_priors():
            value = read(module)
            # Outside its support a prior would raise for the whole batch. There the objective is infinite.
            valid = prior.support.check(value)
            valid = valid.view(*valid.shape, *[1] * (value.dim() - valid.dim()))
            if not valid.all():
                with torch.random.fork_rng([value.device] if value.is_cuda else []):
                    value = value.where(valid, prior.sample().to(value))
            for term in (prior.log_prob(value), valid.to(total).log()):
                total = total + term.reshape(*term.shape[: total.dim()], -1).sum(-1)
        return total.reshape(-1)


class Binding:
    def __init__(self, model: TimeSeriesGP) -> None:
        contract.check_model(model)
        y = model.train_targets.double()
        y = y.reshape(-1, y.shape[-1])
        inputs, noise = model.train_inputs[0].reshape(*y.shape, -1), model.likelihood.noise_covar
        kernels = list(summands(model.covar_module))
        self.model, self.structure = model, Structure(kernels, getattr(noise, "noise_prior", None), y.device)
        self.columns: list[_Column] = []
        for kernel in kernels:
            if is_native(kernel):
                self.columns += [
                    _Column(getattr(kernel, f"raw_{n}"), kernel, n) for n in kernel.hyperparameter_names
                ]
            else:
                self.columns += map(_Column, kernel.parameters())
        self.columns.append(_Column(noise.raw_noise, noise, "noise"))
        self.parameters = [column.raw for column in self.columns]
        self._widths = [raw.numel() // len(y) for raw in self.parameters]

        times = inputs[..., 0].detach().double()
        self._origin = times.gather(1, times.isnan().byte().argmin(1, keepdim=True))
        self.solver = self._solver(y, inputs)

    def locate(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The times since each series' first, and the low-rank columns, of inputs (B, n, d)."""
        inputs = inputs.double()
        return inputs[..., 0].detach() - self._origin, self.structure.columns(inputs.unbind(-1))

    def _solver(self, y: Tensor, inputs: Tensor) -> Solver:
        times, columns = self.locate(inputs)
        steps = times[:, -1:] / max(y.shape[-1] - 1, 1)
        grid = torch.arange(y.shape[-1], dtype=y.dtype, device=y.device)
        rounding = 8 * torch.finfo(inputs.dtype).eps * inputs[..., 0].detach().abs().max()
        for step in (steps[:1], steps):
            if bool(((step > 0) & ((times - grid * step).abs() <= rounding)).all()):
                return ToeplitzSolver(step, y, columns, checked_backend(y.device))
        if y.numel() * y.shape[-1] > _MAX_DENSE_CELLS:
            raise InputError(
                f"irregular times need B * n^2 <= {_MAX_DENSE_CELLS:,}; fit fewer or shorter series"
            )
        return DenseSolver(times, y, columns)

    def _joined(self, pieces: Sequence[Tensor]) -> Tensor:
        return torch.cat([piece.reshape(len(self.solver.y), -1) for piece in pieces], dim=1)

    def theta(self, raws: Sequence[Tensor]) -> Tensor:
        """theta for these values of `parameters`."""
        pairs = zip(self.columns, (raw.double() for raw in raws), strict=True)
        return self._joined(
            [raw if c.owner is None else c.constraint.transform(raw).log() for c, raw in pairs]
        )

    def point(self) -> Tensor:
        """Where the model's parameters are now."""
        raws = [(column, column.raw.double()) for column in self.columns]
        return self._joined([c.constraint.transform(raw).log() if c.in_logs else raw for c, raw in raws])

    def raws(self, point: Tensor) -> list[Tensor]:
        """The values of `parameters` at a point. One that several terms share follows its first column."""
        found: dict[int, Tensor] = {}
        for column, piece in zip(self.columns, point.split(self._widths, dim=1), strict=True):
            if not column.raw.requires_grad:
                piece = column.raw.double()
            elif column.in_logs:
                piece = piece.exp() + torch.log(-torch.expm1(-piece.exp()))
            found.setdefault(id(column.raw), piece.reshape(column.raw.shape))
        return [found[id(raw)] for raw in self.parameters]

    def assign(self, point: Tensor, members: Tensor) -> None:
        """Move the parameters of the series where ``members`` is true."""
        for raw, value in zip(self.parameters, self.raws(point), strict=True):
            new, old = (tensor.reshape(len(members), -1) for tensor in (value.to(raw), raw))
            raw.copy_(torch.where(members[:, None], new, old).view_as(raw))

    def _is_plain(self) -> bool:
        """Whether the point is theta, and the structure's LogNormal priors are all that the model has."""
        own = {(id(c.owner), f"{c.name}_prior") for c in self.columns}
        priors = list(self.model.named_priors())
        return (
            all(column.in_logs and column.raw.requires_grad for column in self.columns)
            and len(set(map(id, self.parameters))) == len(self.parameters)
            and all(
                type(p) is LogNormalPrior and (id(m), name.rpartition(".")[2]) in own
                for name, m, p, _, _ in priors
            )
            and all(_reads_hyperparameter(name, module, read) for name, module, _, read, _ in priors)
        )

    def objective(self) -> NegativeLogPosterior:
        """The negative log posterior as a function of the point."""
        return NegativeLogPosterior(self.structure, self.solver) if self._is_plain() else _AsDeclared(self)


def _reads_hyperparameter(name: str, module: Any, read: Any) -> bool:
    return torch.equal(read(module), getattr(module, name.rpartition(".")[2].removesuffix("_prior")))


class _AsDeclared(NegativeLogPosterior):
    """The fast likelihood under the model's own constraints and priors, which autograd follows.

    Those may hold a value for each series, so they always see the whole batch.
    """

    tabled = False

    def __init__(self, binding: Binding) -> None:
        super().__init__(binding.structure, binding.solver)
        self.binding, self.start, self.log_prior = binding, binding.point(), _LogPrior(binding.model)
        self.members = torch.arange(len(self.start), device=self.start.device)
        # Each module once: `functional_call` does not put back a parameter that it has replaced twice.
        self.places = {
            name: id(raw)
            for prefix, module in self.log_prior.named_modules()
            for name, raw in module.named_parameters(prefix, recurse=False)
        }

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            raws = self.binding.raws(self.start.index_copy(0, self.members, point))
            moved = dict(zip(map(id, self.binding.parameters), raws, strict=True))
            named = {name: moved[key] for name, key in self.places.items() if key in moved}
            log_prior = torch.func.functional_call(self.log_prior, named, (), tie_weights=False)[self.members]
            theta = self.binding.theta(raws)[self.members]
            value, slope = self.likelihood(theta.detach())
            linearised = (slope * theta).sum() - log_prior.sum() + 0 * point.sum()
            return value - log_prior.detach(), torch.autograd.grad(linearised, point)[0]

    def select(self, members: Tensor) -> Self:
        chosen = super().select(members)
        chosen.members = self.members[members]
        return chosen
