"""The backend that calls the Numba kernels."""

import torch
from torch import Tensor

from gpts.linalg.backend import Backend
from gpts.linalg.cpu import along, lanes
from gpts.linalg.solver import Covariance, Gradients


class NumbaBackend(Backend):
    """Compiled CPU kernels, which release the GIL so that threads can share the batches."""

    # Past this length FFTs catch up with the fused kernel's sums.
    fused_length = 1_400
    fused_gaps = 6
    #: Up to this length a register holds several series; beyond it, a stretch of one.
    lanes_length = 512

    def fuses(self, length: int, gaps: int) -> bool:
        # For a short series, torch's fixed cost is more than that of many gaps.
        return super().fuses(length, gaps) or (length <= min(self.fused_length, 160) and gaps <= 40)

    def durbin(self, first_row: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        predictor, log_det = along.durbin(first_row.contiguous().numpy(), lengths.numpy())
        return torch.from_numpy(predictor), torch.from_numpy(log_det)

    def inverse_rows(self, a: Tensor, b: Tensor, rows: Tensor) -> Tensor:
        return torch.from_numpy(along.inverse_rows(a.numpy(), b.numpy(), rows.contiguous().numpy()))

    def inverse_products(
        self, a: Tensor, b: Tensor, rows: Tensor, lengths: Tensor, solve: bool
    ) -> Tensor | None:
        if a.shape[-1] > self.lanes_length:
            return None
        arrays = (tensor.contiguous().numpy() for tensor in (a, b, rows, lengths))
        return torch.from_numpy(lanes.inverse_products(*arrays, solve))

    def fused(
        self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor, gaps: Tensor
    ) -> Gradients:
        arrays = (tensor.contiguous().numpy() for tensor in (*covariance, y, columns, lengths, gaps))
        kernels = lanes if y.shape[-1] <= self.lanes_length and gaps.shape[-1] <= self.fused_gaps else along
        value, *derivatives, alpha = map(torch.from_numpy, kernels.likelihood(*arrays))
        return Gradients(value, Covariance(*derivatives), alpha)
