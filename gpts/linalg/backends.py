"""The sequential steps of the Toeplitz solver, for each kind of device."""

import math

import torch
from torch import Tensor

from gpts.linalg import cpu
from gpts.linalg.solver import Covariance, Gradients


class Backend:
    """Plain torch, which runs on any device. Subclasses replace its steps by compiled kernels."""

    #: Series without gaps and of up to this many points go through `fused`.
    fused_length = 0

    def durbin(self, first_row: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The last predictor over the root of its variance (B, n), zero past each length, and log|T|."""
        predictor = torch.zeros_like(first_row)
        predictor[:, 0] = 1
        variance = first_row[:, 0]
        log_det = variance.log()
        for k in range(1, first_row.shape[-1]):
            inside = lengths > k
            backward = predictor[:, : k + 1].flip(-1)
            reflection = ((backward * first_row[:, : k + 1]).sum(-1) / -variance).where(inside, 0.0)
            predictor[:, : k + 1] += reflection[:, None] * backward
            variance = variance * (1 - reflection**2)
            variance = variance.where(variance > 0, math.nan)
            log_det = log_det + variance.log().where(inside, 0.0)
        return predictor * variance.rsqrt()[:, None], log_det

    def inverse_rows(self, a: Tensor, b: Tensor, rows: Tensor) -> Tensor | None:
        """Some rows of T^-1 (B, m, n), zero for index -1; None leaves them to the solver's FFTs."""
        return None

    def quadratic(self, a: Tensor, b: Tensor, rows: Tensor, lengths: Tensor) -> Tensor | None:
        """z' T^-1 z for each z in ``rows`` (B, k, n); None leaves it to the solver's FFTs."""
        return None

    def fused(self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor) -> Gradients:
        """The likelihood and all its derivatives in one kernel."""
        raise NotImplementedError("this backend has no fused kernel")


class NumbaBackend(Backend):
    """Compiled CPU kernels, which release the GIL so that threads can share the batches."""

    # Past this length the fused kernel's arrays leave the first caches, and FFTs catch up with its sums.
    fused_length = 512

    def durbin(self, first_row: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        predictor, log_det = cpu.durbin(first_row.contiguous().numpy(), lengths.numpy())
        return torch.from_numpy(predictor), torch.from_numpy(log_det)

    def inverse_rows(self, a: Tensor, b: Tensor, rows: Tensor) -> Tensor:
        return torch.from_numpy(cpu.inverse_rows(a.numpy(), b.numpy(), rows.contiguous().numpy()))

    def quadratic(self, a: Tensor, b: Tensor, rows: Tensor, lengths: Tensor) -> Tensor | None:
        if a.shape[-1] > self.fused_length:
            return None
        return torch.from_numpy(cpu.quadratic(*(t.contiguous().numpy() for t in (a, b, rows, lengths))))

    def fused(self, covariance: Covariance, y: Tensor, columns: Tensor, lengths: Tensor) -> Gradients:
        arrays = (tensor.contiguous().numpy() for tensor in (*covariance, y, columns, lengths))
        value, *derivatives, alpha = map(torch.from_numpy, cpu.likelihood(*arrays))
        return Gradients(value, Covariance(*derivatives), alpha)


def backend_for(device: torch.device) -> Backend:
    """The fastest backend that works on the device."""
    if device.type == "cuda":
        from gpts.linalg.cuda import checked_backend  # its check needs the solvers, which import this module

        return checked_backend(device)
    return NumbaBackend() if device.type == "cpu" else Backend()
