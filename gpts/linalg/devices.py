"""Which backend serves which device."""

import torch

from gpts.linalg.backend import Backend
from gpts.linalg.cpu.backend import NumbaBackend
from gpts.linalg.cuda.check import checked_backend


def backend_for(device: torch.device) -> Backend:
    """The fastest backend that works on the device."""
    if device.type == "cuda":
        return checked_backend(device)
    return NumbaBackend() if device.type == "cpu" else Backend()
