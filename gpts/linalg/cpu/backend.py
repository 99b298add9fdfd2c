"""The backend that calls the Numba kernels."""

import sys
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from gpts.linalg.backend import Backend
from gpts.linalg.cpu import batches, windows
from gpts.linalg.cpu.layout import listing, records_for, scratch_for
from gpts.linalg.solver import Covariance, Gradients, GridFactorisation, check_rows

Array = np.ndarray


def as_array(tensor: Tensor) -> Array:
    """In the one layout and precision that the kernels are compiled for."""
    array = (tensor.detach() if tensor.requires_grad else tensor).numpy()
    return np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else np.int64)


def workspace(
    columns: Tensor, lengths: Tensor, gaps: Tensor, records: int, *, gradient: bool = True
) -> tuple[Array, ...]:
    """The arguments that every kernel begins with."""
    listed = listing(as_array(lengths), as_array(gaps))
    sizes = columns.shape[2], columns.shape[1], listed.shape[1] - 1
    return as_array(lengths), listed, records_for(records, *sizes), *scratch_for(*sizes, gradient=gradient)


def _problem(covariance: Covariance, y: Tensor, columns: Tensor) -> tuple[Array, ...]:
    first_row, weights = np.empty(y.shape), np.empty(columns.shape[:2])
    first_row[:], weights[:] = as_array(covariance.stationary), as_array(covariance.weights)
    first_row[:, 0] += as_array(covariance.noise)
    return as_array(y), as_array(columns), first_row, weights


class NumbaBackend(Backend):
    """Compiled CPU kernels, which release the GIL so that threads can share the batches."""

    fused_length = fused_gaps = sys.maxsize

    def __init__(self, known: Mapping[int, tuple[Array, float]] | None = None) -> None:
        self._known = known or {}

    def knowing(self, recursions: Mapping[int, tuple[Array, float]]) -> Backend:
        return NumbaBackend(recursions)

    def condition(
        self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor, gaps: Tensor
    ) -> tuple[GridFactorisation, Tensor]:
        (count, given, n), space = columns.shape, workspace(columns, lengths, gaps, len(y), gradient=False)
        begun, log_det, solved = np.zeros(count, bool), np.zeros(count), np.zeros((count, 1 + given, n))
        for i, (a, own) in self._known.items():
            begun[i], space[2][i, : len(a)], log_det[i] = True, a, own
        batches.condition(*space, *_problem(covariance, y, columns), begun, log_det, solved)
        return Records(space[:3], n, given, torch.from_numpy(log_det)), torch.from_numpy(solved)

    def fused(
        self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor, gaps: Tensor
    ) -> Gradients:
        results = [np.zeros(shape) for shape in (len(y), y.shape, columns.shape[:2], y.shape)]
        batches.likelihood(*workspace(columns, lengths, gaps, 1), *_problem(covariance, y, columns), *results)
        value, by_lags, by_weights, alpha = map(torch.from_numpy, results)
        return Gradients(value, Covariance(by_lags, by_lags[:, 0].clone(), by_weights), alpha)


class Records(GridFactorisation):
    """The members' factorisations, laid out as `gpts.linalg.cpu.layout` says."""

    def __init__(self, kept: tuple[Array, ...], n: int, given: int, log_det: Tensor) -> None:
        self._kept, self._n, self.given, self.log_det = kept, n, given, log_det

    def space(self, length: int) -> tuple[Array | int, ...]:
        """The arguments that a kernel begins with. Each call has a scratch, so threads may share the rest."""
        return *self._kept, *scratch_for(length, self.given, self._kept[1].shape[1] - 1), self.given

    def _check(self, rows: Tensor) -> Array:
        return as_array(check_rows(rows, len(self.log_det), self._n))

    def solve(self, rows: Tensor) -> Tensor:
        solved, work = np.zeros(rows.shape), batches.work_to_solve(self._n, rows.shape[1])
        batches.solve(*self.space(self._n), work, self._check(rows), solved)
        return torch.from_numpy(solved)

    def sliding(self, table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        count, work = table.shape[1] - self._n + 1, windows.work_for(table.shape[1])
        quadratic, products = np.zeros((len(rows), count)), np.zeros((*rows.shape[:2], count))
        tables = as_array(table.expand(len(rows), -1))
        batches.sliding(*self.space(table.shape[1]), work, tables, self._check(rows), quadratic, products)
        return torch.from_numpy(quadratic), torch.from_numpy(products)

    def inverse_diagonal(self) -> Tensor:
        diagonal = np.zeros((len(self.log_det), self._n))
        batches.inverse_diagonal(*self.space(self._n), diagonal)
        return torch.from_numpy(diagonal)
