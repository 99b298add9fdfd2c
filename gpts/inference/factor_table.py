"""The kernels' factors on a grid of lags, evaluated and differentiated by compiled loops.

On a CPU, autograd over arrays of lags costs three times as much as the likelihood itself, and holds the
GIL between its steps. These loops read the factors that the kernel modules declare, and know nothing of
any particular kernel. Other kernels, times and devices go through autograd.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import types
from torch import Tensor

from gpts.compiling import compiled
from gpts.gp.kernels import LOWEST_EXPONENT, LinearKernel, Shape, StationaryKernel
from gpts.inference.structure import JITTER, Structure, is_native
from gpts.linalg import Covariance, Solver, ToeplitzSolver
from gpts.linalg.cpu.backend import NumbaBackend
from gpts.linalg.cpu.simd import intrinsic
from gpts.linalg.solver import LOG_2PI

Array = np.ndarray

_DECAY, _WAVE = int(Shape.DECAY), int(Shape.WAVE)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
# log 2 in two parts, the first with few enough bits that whole multiples of it are exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06
# Adding this leaves a small whole number, plus the exponent's bias, in a float's lowest bits.
_SHIFTER = 2.0**52 + 1023


class FactorTable(NamedTuple):
    terms: Array  # (T, 3): the column of theta that is the term's variance, and its range of factors
    factors: Array  # (F, 3): shape, column of theta, power
    bases: Array  # (C, F, n), for C clocks: one for all members, or one each
    clocks: Array  # (B,), each member's
    weights: Array  # (r,): the columns of theta that weigh the low-rank columns
    priors: Array  # (3, p): loc, scale, and 1 where there is a prior

    @classmethod
    def of(cls, structure: Structure, solver: Solver) -> "FactorTable | None":
        """The table, where the solver is the CPU's Toeplitz one and every kernel declares its factors."""
        if not (isinstance(solver, ToeplitzSolver) and isinstance(solver.backend, NumbaBackend)):
            return None
        terms: list[tuple[int, int, int]] = []
        factors: list[tuple[int, int, int]] = []
        bases: list[Array] = []
        for index, (kernel, own) in enumerate(zip(structure.kernels, structure.slices, strict=True)):
            if isinstance(kernel, LinearKernel):
                terms += [(own.start, 0, 0)] * ("bias" in kernel.hyperparameter_names)
            elif is_native(kernel) and type(kernel).profile is StationaryKernel.profile:
                column = dict(zip(kernel.hyperparameter_names, range(own.start, own.stop), strict=True))
                declared = kernel.factors(solver.distance, **structure.constants(index, solver.distance))
                terms.append((column["variance"], len(factors), len(factors) + len(declared)))
                factors += [(f.shape, column[f.hyperparameter], f.power) for f in declared]
                bases += [f.basis.numpy() for f in declared]
            else:
                return None
        table = np.empty((max(map(len, bases), default=1), len(bases), solver.y.shape[-1]))
        for f, basis in enumerate(bases):
            table[:, f] = basis
        return cls(
            np.array(terms, dtype=np.int64).reshape(-1, 3),
            np.array(factors, dtype=np.int64).reshape(-1, 3),
            table,
            np.arange(len(solver.y)) % len(table),
            structure.weight_slots.numpy(),
            torch.stack([structure.prior_mean, structure.prior_sd, structure.has_prior]).numpy(),
        )

    def select(self, members: Tensor) -> "FactorTable":
        return self._replace(clocks=self.clocks[members.numpy()])

    def likelihood(self, theta: Tensor, solver: Any) -> tuple[Tensor, Tensor]:
        """The negative log-likelihood and its gradient by theta."""
        arrays = (
            theta.contiguous().numpy(),
            solver.lengths.numpy(),
            self.terms,
            self.factors,
            self.bases,
            self.clocks,
            self.weights,
        )
        result = solver.gradients(Covariance(*map(torch.from_numpy, _covariance(*arrays))))
        slopes = (term.contiguous().numpy() for term in result.covariance)
        return result.value, torch.from_numpy(_pull_back(*arrays, *slopes))

    def posterior(self, theta: Tensor, solver: Any) -> tuple[Tensor, Tensor]:
        """The negative log posterior and its gradient by theta."""
        value, gradient = self.likelihood(theta, solver)
        _subtract_prior(theta.contiguous().numpy(), self.priors, value.numpy(), gradient.numpy())
        return value, gradient


@compiled()
def _subtract_prior(theta: Array, priors: Array, value: Array, gradient: Array) -> None:
    """`gpts.gp.priors.log_density` and its derivative."""
    for j in range(theta.shape[1]):
        if priors[2, j]:
            loc, scale = priors[0, j], priors[1, j]
            constant = math.log(scale) + LOG_2PI / 2
            for i in range(len(theta)):
                z, size = (theta[i, j] - loc) / scale, math.exp(theta[i, j])
                jacobian = -math.expm1(-size)
                value[i] += theta[i, j] + constant + z * z / 2 - math.log(jacobian)
                gradient[i, j] += 1 + z / scale - size * (1 - jacobian) / jacobian


@intrinsic
def _power_of_two(typing_context: Any, shifted: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), args[0].type)

    return types.float64(types.float64), emit


@compiled(fastmath={"contract"})
def _exponentiate(values: Array, n: int) -> None:
    """exp in place, to the last bit or two. Unlike libm's, this form is vectorised."""
    for j in range(n):
        x = values[j]
        x = LOWEST_EXPONENT if x < LOWEST_EXPONENT else 709.0 if x > 709.0 else x
        k = np.rint(x * (1 / math.log(2)))
        rest, total = x - k * _LOG2_HIGH - k * _LOG2_LOW, 0.0
        for coefficient in _TAYLOR:
            total = total * rest + coefficient
        values[j] = total * _power_of_two(k + _SHIFTER)


@compiled(fastmath={"contract"})
def _rotate(cos: Array, sin: Array, new_cos: Array, new_sin: Array, c: float, s: float) -> None:
    for j in range(len(new_cos)):
        new_cos[j], new_sin[j] = cos[j] * c - sin[j] * s, sin[j] * c + cos[j] * s


@compiled(fastmath={"contract"})
def _term(logs: Array, term: Array, factors: Array, bases: Array, n: int, rates: Array, work: Array) -> None:
    """One kernel at n lags in ``work[0]``. For each factor f that is no decay, ``work[2f + 1]`` gets the
    kernel with that factor replaced by minus its derivative."""
    value, first, last = work[0], term[1], term[2]
    for j in range(n):
        value[j] = logs[term[0]]
    for f in range(first, last):
        rate = rates[f] = math.exp(factors[f, 2] * logs[factors[f, 1]])
        if factors[f, 0] == _DECAY:
            for j in range(n):
                value[j] -= rate * bases[f, j]
    _exponentiate(value, n)
    for f in range(first, last):
        if factors[f, 0] == _DECAY:
            continue
        slope, own = work[2 * f + 1], work[2 * f + 2]
        if factors[f, 0] == _WAVE:
            # The angle grows evenly, so each stretch of the table is the one before it, rotated.
            angle, done = rates[f] * bases[f, min(1, n - 1)], 1
            own[0], slope[0], c, s = 1.0, 0.0, math.cos(angle), math.sin(angle)
            while done < n:
                end = min(2 * done, n)
                _rotate(own, slope, own[done:end], slope[done:end], c, s)
                c, s, done = c * c - s * s, 2 * s * c, end
        else:
            for j in range(n):
                own[j], slope[j] = 1.0 + rates[f] * bases[f, j], -1.0
        for earlier in range(first, f):
            if factors[earlier, 0] != _DECAY:
                for j in range(n):
                    work[2 * earlier + 1, j] *= own[j]
        for j in range(n):
            slope[j] *= value[j]
            value[j] *= own[j]


@compiled()
def _covariance(
    theta: Array, lengths: Array, terms: Array, factors: Array, bases: Array, clocks: Array, weights: Array
) -> tuple[Array, Array, Array]:
    stationary, noise = np.zeros((len(theta), bases.shape[2])), np.empty(len(theta))
    weight, rates = np.empty((len(theta), len(weights))), np.empty(len(factors))
    work = np.empty((2 * len(factors) + 1, bases.shape[2]))
    for i in range(len(theta)):
        for t in range(len(terms)):
            _term(theta[i], terms[t], factors, bases[clocks[i]], lengths[i], rates, work)
            for j in range(lengths[i]):
                stationary[i, j] += work[0, j]
        noise[i] = math.exp(theta[i, -1]) + JITTER
        for r in range(len(weights)):
            weight[i, r] = math.exp(theta[i, weights[r]])
    return stationary, noise, weight


@compiled(fastmath={"reassoc", "contract"})
def _pull_back(
    theta: Array,
    lengths: Array,
    terms: Array,
    factors: Array,
    bases: Array,
    clocks: Array,
    weights: Array,
    by_stationary: Array,
    by_noise: Array,
    by_weights: Array,
) -> Array:
    """The chain rule from the derivatives by `_covariance`'s results to those by theta."""
    gradient, rates = np.zeros(theta.shape), np.empty(len(factors))
    work = np.empty((2 * len(factors) + 1, bases.shape[2]))
    for i in range(len(theta)):
        for t in range(len(terms)):
            _term(theta[i], terms[t], factors, bases[clocks[i]], lengths[i], rates, work)
            total = 0.0
            for j in range(lengths[i]):
                total += by_stationary[i, j] * work[0, j]
            gradient[i, terms[t, 0]] += total
            for f in range(terms[t, 1], terms[t, 2]):
                slope, basis, total = (
                    work[0 if factors[f, 0] == _DECAY else 2 * f + 1],
                    bases[clocks[i], f],
                    0.0,
                )
                for j in range(lengths[i]):
                    total += by_stationary[i, j] * slope[j] * basis[j]
                gradient[i, factors[f, 1]] -= total * rates[f] * factors[f, 2]
        gradient[i, -1] += by_noise[i] * math.exp(theta[i, -1])
        for r in range(len(weights)):
            gradient[i, weights[r]] += by_weights[i, r] * math.exp(theta[i, weights[r]])
    return gradient
