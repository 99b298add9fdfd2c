"""The kernels' factors on a grid of lags, evaluated and differentiated by compiled loops.

On a CPU, autograd over arrays of lags costs several times as much as the likelihood itself, and holds the
GIL between its steps. These loops read the factors that the kernel modules declare, and know nothing of
any particular kernel. `gpts.inference.cuda` reads the same table. Other kernels and times go through
autograd.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpts.compiling import compiled, inner
from gpts.gp.kernels import LOWEST_EXPONENT, LinearKernel, Shape, StationaryKernel
from gpts.inference.lbfgs_steps import DEVICE_WIDTH
from gpts.inference.structure import Structure, is_native
from gpts.linalg import Solver, ToeplitzSolver
from gpts.linalg.cpu.backend import NumbaBackend, as_array
from gpts.linalg.cpu.rows import add, copy, dot, fill, multiply, pitch_of
from gpts.linalg.cpu.simd import WIDE, Pointer, aligned, exp, imag, join, load, real, row, splat, store, total
from gpts.linalg.transfer import move

Array = np.ndarray

_DECAY, _WAVE = int(Shape.DECAY), int(Shape.WAVE)
_KEPT_TABLES = 16


class FactorTable(NamedTuple):
    terms: Array  # (T, 3): the column of theta that is the term's variance, and its range of factors
    factors: Array  # (F, 3): shape, column of theta, power
    bases: Array  # (C, F, lags and zeros), for C clocks: one for all members, or one each
    clocks: Array  # (B,), each member's

    @classmethod
    def of(
        cls, structure: Structure, solver: Solver, n: int, only: Sequence[int] | None = None
    ) -> "FactorTable | None":
        """At n lags, where the backend has compiled loops for them and every kernel declares its factors."""
        if not isinstance(solver, ToeplitzSolver):
            return None
        backend = solver.backend
        if not isinstance(backend, NumbaBackend) and not (
            backend.launches
            and backend.fuses(solver.y.shape[1], solver.gaps.shape[1])
            and len(structure.prior_mean) <= DEVICE_WIDTH
        ):
            return None
        steps, periods = solver.step.numpy(), structure.periods.numpy()
        if len(steps) > 1 or len(periods) > 1:
            table = cls._build(structure, solver, n, only)
        else:
            # A fit, its posterior and its forecast ask for the same table, the last for a little more of it.
            key = steps.tobytes(), periods.tobytes(), only if only is None else tuple(only)
            table = structure.tables.get(key)
            if table is None or table.bases.shape[2] <= n + WIDE:
                if len(structure.tables) >= _KEPT_TABLES:
                    structure.tables.clear()
                table = structure.tables[key] = cls._build(structure, solver, n + n // 4 + 8 * WIDE, only)
        return table and cls(*table[:3], np.arange(solver.y.shape[0]) % len(table.bases))

    @classmethod
    def _build(
        cls, structure: Structure, solver: ToeplitzSolver, n: int, only: Sequence[int] | None
    ) -> "FactorTable | None":
        terms: list[tuple[int, int, int]] = []
        factors: list[tuple[int, int, int]] = []
        bases: list[Array] = []
        distance = solver.lags(n)
        for index in range(len(structure.kernels)) if only is None else only:
            kernel, own = structure.kernels[index], structure.slices[index]
            if not is_native(kernel):
                return None
            if isinstance(kernel, LinearKernel):
                terms += [(own.start, 0, 0)] * ("bias" in kernel.hyperparameter_names)
            elif type(kernel).profile is StationaryKernel.profile:
                column = dict(zip(kernel.hyperparameter_names, range(own.start, own.stop), strict=True))
                declared = kernel.factors(distance, **structure.constants(index, distance))
                terms.append((column["variance"], len(factors), len(factors) + len(declared)))
                factors += [(f.shape, column[f.hyperparameter], f.power) for f in declared]
                bases += [f.basis.numpy() for f in declared]
            else:
                return None
        table = aligned(max(map(len, bases), default=1), len(bases), (n // WIDE + 1) * WIDE)
        table[..., n:] = 0.0
        for f, basis in enumerate(bases):
            table[:, f, :n] = basis
        return cls(
            np.array(terms, dtype=np.int64).reshape(-1, 3),
            np.array(factors, dtype=np.int64).reshape(-1, 3),
            table,
            np.arange(len(table)),
        )

    def select(self, members: Tensor) -> "FactorTable":
        return self._replace(clocks=self.clocks[members.cpu().numpy()])

    def evaluate(self, theta: Tensor, n: int) -> Tensor:
        """On the CPU, the sum of the terms at the first n lags."""
        stationary = np.empty((theta.shape[0], n))
        _stationary(*self, self.work(), aligned(n + WIDE), as_array(theta), stationary)
        return torch.from_numpy(stationary)

    def work(self) -> Array:
        """Room for `Terms.work`."""
        return aligned(
            len(self.terms) + len(self.factors) + 2, pitch_of(self.bases.shape[2] + len(self.factors))
        )


def stationary_on_grid(
    structure: Structure, solver: ToeplitzSolver, theta: Tensor, n: int, only: Sequence[int] | None = None
) -> Tensor:
    """`Structure.stationary` at the first n lags."""
    table = FactorTable.of(structure, solver, n, only)
    if table is None:
        return structure.stationary(theta, move(theta.device, solver.lags(n))[0], only)
    if solver.backend.launches:
        from gpts.inference.cuda import launch

        return launch.stationary(solver.backend, table, theta, n)
    return table.evaluate(theta, n)


class Terms(NamedTuple):
    """One member's view of the table."""

    n: int
    summands: int
    terms: Pointer
    factors: Pointer
    bases: Pointer
    width: int  # of the bases
    pitch: int  # of the rows that follow
    rates: Pointer  # each factor's hyperparameter, to its power
    spare: Pointer
    values: Pointer  # a row for each term
    slopes: Pointer  # for each factor that is no decay: its term, with the factor replaced by minus its slope


@inner
def terms_in(terms: Array, factors: Array, bases: Array, clock: int, work: Array, n: int) -> Terms:
    table = row(terms, 0), row(factors, 0), row(bases, clock), bases.shape[2]
    rows = row(work, 0), row(work, 1), row(work, 2), row(work, 2 + len(terms))
    return Terms(n, len(terms), *table, work.shape[1], *rows)


@inner
def _wave(t: Terms, angle: float, cosines: Pointer, sines: Pointer) -> None:
    """The angle grows evenly, so each stretch of the table is the one before it, rotated."""
    c, s = math.cos(angle), math.sin(angle)
    cosines[0], sines[0] = 1.0, 0.0
    for j in range(WIDE):
        cosines[j + 1], sines[j + 1] = cosines[j] * c - sines[j] * s, sines[j] * c + cosines[j] * s
    turn, point = join(splat(cosines[WIDE]), splat(sines[WIDE])), join(load(cosines, 0), load(sines, 0))
    for j in range(WIDE, t.n, WIDE):
        point = point * turn
        store(cosines, j, real(point))
        store(sines, j, imag(point))


@inner
def add_terms(t: Terms, theta: Pointer, out: Pointer) -> None:
    """Set ``out`` to the sum of the terms, and keep what `pull_back` needs."""
    n = t.n
    fill(out, 0.0, n)
    for k in range(t.summands):
        value, first, last = t.values + k * t.pitch, t.terms[3 * k + 1], t.terms[3 * k + 2]
        logarithm = theta[t.terms[3 * k]]
        fill(value, logarithm if last > first else math.exp(logarithm), n)
        for f in range(first, last):
            t.rates[f] = math.exp(t.factors[3 * f + 2] * theta[t.factors[3 * f + 1]])
            if t.factors[3 * f] == _DECAY:
                add(value, -t.rates[f], t.bases + f * t.width, n)
        for j in range(0, n if last > first else 0, WIDE):
            store(value, j, exp(load(value, j), LOWEST_EXPONENT))
        for f in range(first, last):
            if t.factors[3 * f] == _DECAY:
                continue
            own, slope, basis = t.spare, t.slopes + f * t.pitch, t.bases + f * t.width
            if t.factors[3 * f] == _WAVE:
                _wave(t, t.rates[f] * basis[1], own, slope)
            else:
                fill(own, 1.0, n)
                add(own, t.rates[f], basis, n)
                fill(slope, -1.0, n)
            for earlier in range(first, f):
                if t.factors[3 * earlier] != _DECAY:
                    multiply(t.slopes + earlier * t.pitch, t.slopes + earlier * t.pitch, own, n)
            multiply(slope, slope, value, n)
            multiply(value, value, own, n)
        add(out, 1.0, value, n)


@inner
def pull_back(t: Terms, by_sum: Pointer, gradient: Pointer) -> None:
    """Add to the gradient by theta what follows from the derivatives by the sum of the terms."""
    for k in range(t.summands):
        value = t.values + k * t.pitch
        gradient[t.terms[3 * k]] += dot(by_sum, value, t.n)
        for f in range(t.terms[3 * k + 1], t.terms[3 * k + 2]):
            slope, sums = value if t.factors[3 * f] == _DECAY else t.slopes + f * t.pitch, splat(0.0)
            for j in range(0, t.n, WIDE):
                sums = sums + load(by_sum, j) * load(slope, j) * load(t.bases + f * t.width, j)
            gradient[t.factors[3 * f + 1]] -= total(sums) * t.rates[f] * t.factors[3 * f + 2]


@compiled()
def _stationary(
    terms: Array,
    factors: Array,
    bases: Array,
    clocks: Array,
    work: Array,
    own: Array,
    theta: Array,
    out: Array,
) -> None:
    for i in range(len(theta)):
        add_terms(terms_in(terms, factors, bases, clocks[i], work, out.shape[1]), row(theta, i), row(own, 0))
        copy(row(out, i), row(own, 0), out.shape[1])
