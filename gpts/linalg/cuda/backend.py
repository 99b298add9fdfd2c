"""The backend that launches the Triton kernels. Importing this module imports Triton."""

from typing import Any

import torch
from torch import Tensor

from gpts.linalg.backend import Backend
from gpts.linalg.cuda import FUSED_GAPS, FUSED_LENGTH, kernels
from gpts.linalg.solver import Covariance, Gradients, GridFactorisation, check_rows


def workspace(columns: Tensor, lengths: Tensor, gaps: Tensor) -> tuple[Any, ...]:
    """The arguments that the kernels of records begin with."""
    (batch, rank, width), most = columns.shape, gaps.shape[1]
    return lengths, gaps, columns.new_empty(batch, (2 + most + rank) * (width + 1)), width, most, rank


class TritonBackend(Backend):
    """Launches on torch's current stream, and never waits for the device."""

    fused_length, fused_gaps = FUSED_LENGTH, FUSED_GAPS
    launches = True
    #: The tile size and the warps of a program, for the fused kernels and for Durbin's recursion alone.
    short = (64, 1)
    long = (1024, 8)

    def launch(self, kernel: Any, programs: int, *arguments: Tensor | int) -> None:
        """What the kernel writes to must be contiguous already."""
        tile, warps = self.long if kernel is kernels.durbin else self.short
        ready = [own.contiguous() if isinstance(own, Tensor) else own for own in arguments]
        # Triton launches on the current device, wherever the tensors are.
        with torch.cuda.device_of(ready[0]):
            kernel[(programs,)](*ready, tile, num_warps=warps, enable_fp_fusion=True)

    def durbin(self, first_row: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        batch, width = first_row.shape
        predictor, log_det = first_row.new_zeros(batch, width), first_row.new_empty(batch)
        work = first_row.new_empty(batch, 2 * width)
        self.launch(kernels.durbin, batch, first_row, lengths, predictor, log_det, work, width)
        return predictor, log_det

    def condition(
        self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor, gaps: Tensor
    ) -> tuple[GridFactorisation, Tensor] | None:
        if not self.fuses(y.shape[1], gaps.shape[1]):
            return None
        records = Records(self, covariance, y, columns, lengths, gaps)
        return records, records.solved

    def fused(
        self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor, gaps: Tensor
    ) -> Gradients:
        return Records(self, covariance, y, columns, lengths, gaps).gradients


class Records(GridFactorisation):
    """A batch factorised by one launch, which also finds all that needs no further argument."""

    def __init__(
        self,
        backend: TritonBackend,
        covariance: Covariance,
        y: Tensor,
        columns: Tensor,
        lengths: Tensor,
        gaps: Tensor,
    ) -> None:
        batch, rank, width = columns.shape
        self._launch, self._space = backend.launch, workspace(columns, lengths, gaps)
        self.log_det, self.solved = y.new_empty(batch), y.new_empty(batch, 1 + rank, width)
        self._diagonal, by_lags = y.new_empty(y.shape), y.new_empty(y.shape)
        value, by_weights = y.new_empty(batch), y.new_empty(batch, rank)
        terms = covariance.stationary.expand_as(y), covariance.noise, covariance.weights.expand(batch, rank)
        results = self.log_det, self.solved, self._diagonal, value, by_lags, by_weights
        work = y.new_empty(batch, 3 * width)
        self._launch(kernels.condition, batch, *self._space, *terms, y, columns, *results, work)
        self.gradients = Gradients(value, Covariance(by_lags, by_lags[:, 0], by_weights), self.solved[:, 0])

    def solve(self, rows: Tensor) -> Tensor:
        batch, each, _ = check_rows(rows, *self._diagonal.shape).shape
        solved, work = rows.new_empty(rows.shape), rows.new_empty(3 * rows.numel())
        self._launch(kernels.solve, batch * each, *self._space, rows, each, solved, work)
        return solved

    def sliding(self, table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        batch, each, width = check_rows(rows, *self._diagonal.shape).shape
        windows, table = table.shape[1] - width + 1, table.expand(batch, -1)
        results = rows.new_empty(batch, windows), rows.new_empty(batch, each, windows)
        self._launch(kernels.sliding, batch, *self._space, table, windows, rows, each, *results)
        return results

    def inverse_diagonal(self) -> Tensor:
        return self._diagonal
