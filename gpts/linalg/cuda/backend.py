"""The backend that launches the Triton kernels. Importing this module imports Triton."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpts.linalg.backend import Backend
from gpts.linalg.cuda import kernels
from gpts.linalg.solver import Covariance, Gradients


class TritonBackend(Backend):
    """Launches on torch's current stream, and never waits for the device."""

    fused_length = 512
    #: The tile size and the warps of a program, for series up to `fused_length` and for longer ones.
    short = (64, 1)
    long = (1024, 8)

    def durbin(self, first_row: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        batch, width = first_row.shape
        predictor, log_det = first_row.new_zeros(batch, width), first_row.new_empty(batch)
        work = first_row.new_empty(batch, 2 * width)
        self._launch(kernels.durbin, (first_row, lengths), (predictor, log_det, work), width)
        return predictor, log_det

    def fused(
        self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor, gaps: Tensor
    ) -> Gradients:
        batch, rank, width = columns.shape
        value, alpha = y.new_empty(batch), y.new_zeros(batch, width)
        derivatives = Covariance(y.new_zeros(batch, width), y.new_empty(batch), y.new_empty(batch, rank))
        outputs = (value, *derivatives, alpha, y.new_empty(batch, (3 + rank) * width + rank))
        self._launch(kernels.likelihood, (*covariance, y, columns, lengths), outputs, width, rank)
        return Gradients(value, derivatives, alpha)

    def _launch(
        self, kernel: Any, inputs: Sequence[Tensor], outputs: Sequence[Tensor], width: int, *sizes: int
    ) -> None:
        tile, warps = self.short if width <= self.fused_length else self.long
        arguments = (*(tensor.contiguous() for tensor in inputs), *outputs, width, *sizes, tile)
        # Triton launches on the current device, wherever the tensors are.
        with torch.cuda.device_of(inputs[0]):
            kernel[(len(inputs[0]),)](*arguments, num_warps=warps, enable_fp_fusion=True)
