"""The launches and host waits of a forecast on CUDA, counted without a GPU: python -m benchmarks.launches

The CUDA path runs on tensors that pretend to be on a device. A *launch* is a Triton *kernel*, a *copy* to
or from the device, or a torch *operation* there that is neither a view nor a bare allocation. A *wait* is a
read of the device's values by the host, or a copy to the device that blocks. The CPU's compiled code does
the arithmetic of the Triton kernels, and is not counted.

This cannot show that one torch operation is several kernels (a sort, an FFT, a Cholesky factor), waits
inside CUDA's libraries and allocators, the checks of first use, or any time. It assumes 8 GB of free memory.
"""

import argparse
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, resolve_name
from torch.utils._python_dispatch import TorchDispatchMode

import gpts
from benchmarks import report, sets
from gpts.engine.runner import Runner
from gpts.inference import compiled_search, factor_table
from gpts.inference.searches import Searches
from gpts.linalg import Covariance
from gpts.linalg.backend import Backend
from gpts.linalg.cpu.backend import NumbaBackend

GPU = torch.device("cuda", 0)

_FREE_BYTES = 8 * 2**30
_NO_WORK = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view"}
_READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}


def _is_there(value: Any) -> bool:
    return hasattr(value, "on_gpu")


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


def _has_array(value: Any) -> bool:
    return any(map(_has_array, value)) if isinstance(value, list | tuple) else isinstance(value, np.ndarray)


def _place(value: Any) -> str | None:
    if isinstance(value, Tensor):
        return "cuda" if _is_there(value) else "cpu"
    return torch.device(value).type if isinstance(value, str | torch.device) else None


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        masked = name.startswith("index") and any(own.dtype == torch.bool for own in _tensors(args[1]))
        self.counts["waits"] += name in _READS or masked
        self.counts["operations"] += not (operation.is_view or name in _NO_WORK)
        return operation(*args, **kwargs or {})


class PretendGpu(TorchFunctionMode):
    """Computes on the CPU, but marks the tensors that would be on cuda:0, and refuses what CUDA would."""

    def __init__(self, operations: bool, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts
        self._watch = _Operations(self.counts) if operations else nullcontext()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), (resolve_name(function) or "").removeprefix("torch.Tensor.")
        tensors = _tensors([*args, *kwargs.values()])
        there = any(map(_is_there, tensors))
        if name == "device.__get__" and there:
            return GPU
        if there and name in ("numpy", "__array__", "pin_memory"):
            raise RuntimeError(f"{name} takes no device tensor")
        if name == "pin_memory":
            return args[0]
        if name in ("to", "cpu"):
            return self._copy(name, *args, **kwargs)
        of_host = _has_array([*args, *kwargs.values()]) or any(
            own.dim() and not _is_there(own) for own in tensors
        )
        mixed = there and of_host
        if mixed and not (name in ("__getitem__", "__setitem__") and _is_there(args[0])):
            raise RuntimeError(f"{name} mixes devices")
        if kwargs.get("device") is not None:
            there, kwargs["device"] = _place(kwargs["device"]) == "cuda", "cpu"
        if not there:
            return function(*args, **kwargs)
        if mixed or name in ("tolist", "new_tensor", "torch.tensor"):
            self.counts.update(["copies", "waits"])
        with self._watch:
            result = function(*args, **kwargs)
        for tensor in _tensors(result):
            tensor.on_gpu = True
        return result

    def _copy(
        self, name: str, tensor: Tensor, *args: Any, non_blocking: bool = False, **kwargs: Any
    ) -> Tensor:
        given = [*args, *kwargs.values(), tensor]
        there = name == "to" and next(filter(None, map(_place, given))) == "cuda"
        dtype = next(d for d in (getattr(own, "dtype", own) for own in given) if isinstance(d, torch.dtype))
        if there != _is_there(tensor):
            self.counts.update(copies=1, waits=int(not non_blocking))
        elif dtype == tensor.dtype:
            return tensor
        else:
            self.counts["operations"] += there
        copied = tensor.to(dtype, copy=True)
        if there:
            copied.on_gpu = True
        return copied


@contextmanager
def pretend_cuda(backend: Backend, operations: bool = True) -> Iterator[Counter[str]]:
    """Makes torch report one CUDA device with this backend. Gives the counts, which grow as it is used.

    Without those of torch's ``operations`` it runs faster.
    """
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "mem_get_info": (_FREE_BYTES,) * 2,
    }
    answers |= {"memory_reserved": 0, "memory_allocated": 0, "get_device_name": "a pretended device"}
    counts, caller = Counter[str](), threading.current_thread()

    def on_stream(stream: Any) -> Any:
        """A mode holds for one thread, so each of the runner's needs its own."""
        return nullcontext() if threading.current_thread() is caller else PretendGpu(operations, counts)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, stream=on_stream, current_stream=mock.DEFAULT))
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, return_value=answer))
        stack.enter_context(mock.patch("gpts.linalg.cuda.check.checked_backend", return_value=backend))
        stack.enter_context(mock.patch("gpts.linalg.devices.checked_backend", return_value=backend))
        stack.enter_context(PretendGpu(operations, counts))
        yield counts


class _StandIns:
    """What each Triton kernel does to its arguments, done by the CPU's code."""

    def __init__(self) -> None:
        self._cpu = NumbaBackend()

    def durbin(self, first_row: Tensor, lengths: Tensor, *results: Any) -> None:
        _fill(results[:2], Backend().durbin(first_row, lengths))

    def condition(self, lengths: Tensor, gaps: Tensor, records: Any, *rest: Any) -> None:
        problem = Covariance(*rest[3:6]), *rest[6:8], lengths, gaps
        records.factor, solved = self._cpu.condition(*problem)
        value, (by_lags, _, by_weights), _ = self._cpu.fused(*problem)
        diagonal = records.factor.inverse_diagonal()
        _fill(rest[8:14], (records.factor.log_det, solved, diagonal, value, by_lags, by_weights))

    def solve(self, *arguments: Any) -> None:
        rows, _, solved = arguments[6:9]
        solved.copy_(arguments[2].factor.solve(rows))

    def sliding(self, *arguments: Any) -> None:
        table, _, rows, _, *results = arguments[6:]
        _fill(results, arguments[2].factor.sliding(table, rows))

    def stationary(self, *arguments: Any) -> None:
        theta, _, out, n = arguments[7:]
        out.copy_(_table(arguments).evaluate(theta, n))

    def search(self, lengths: Tensor, gaps: Tensor, *rest: Any) -> None:
        columns, slots, _, turns, _, y, starts, guesses, guessed = rest[11:20]
        priors, tolerance, second, retries, limit = rest[20:25]
        objective = mock.Mock(table=_table(rest[4:]))
        objective.solver.configure_mock(y=y[: len(turns)], columns=columns, lengths=lengths, gaps=gaps)
        objective.structure.configure_mock(weight_slots=slots, prior_table=lambda _: priors.numpy())
        rule = float(tolerance), limit, guessed <= 1
        searches = Searches(
            turns.numpy(), y, starts, guesses, *rule, second_start=second if retries else None
        )
        _fill(rest[25:31], compiled_search.search(objective, searches, compiled_search.room_for(objective)))


def _table(arguments: Any) -> factor_table.FactorTable:
    return factor_table.FactorTable(*(own.numpy() for own in arguments[:4]))


def _fill(results: Any, values: Any) -> None:
    for result, value in zip(results, values, strict=True):
        result.copy_(value)


@contextmanager
def pretend_triton() -> Iterator[Counter[str]]:
    """`pretend_cuda` with Triton's backend, whose launches are counted and left to the stand-ins."""
    from gpts.linalg.cuda.backend import TritonBackend

    backend, stand_ins = TritonBackend(), _StandIns()

    def launch(kernel: Callable[..., None], programs: int, *arguments: Any) -> None:
        tensors = [own for own in arguments if isinstance(own, Tensor)]
        if not all(map(_is_there, tensors)):
            raise RuntimeError(f"{kernel.__name__} was given a host tensor")
        counts.update(kernels=1, operations=sum(not own.is_contiguous() for own in tensors))
        with torch._C.DisableTorchFunction():  # noqa: SLF001
            getattr(stand_ins, kernel.__name__)(*arguments)

    with mock.patch.object(backend, "launch", launch), pretend_cuda(backend) as counts:
        yield counts


def count(frame: pd.DataFrame, horizon: int) -> Counter[str]:
    """Of one forecast with ``auto``."""
    with (
        pretend_triton() as counts,
        mock.patch.object(Runner, "run", autospec=True, side_effect=Runner.run) as run,
    ):
        gpts.forecast(frame, horizon, [80, 95], "auto", device="cuda", n_jobs=1)
    counts["chunks"] = sum(len(call.args[2]) for call in run.call_args_list)
    counts["launches"] = counts["kernels"] + counts["operations"] + counts["copies"]
    return counts


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter).parse_args()
    data, rows = sets.load("m3-monthly"), []
    ids, names = (
        data.train["unique_id"].unique(),
        ("chunks", "kernels", "operations", "copies", "launches", "waits"),
    )
    for chosen in (ids, ids[::4]):
        counts = count(data.train[data.train["unique_id"].isin(chosen)], data.horizon)
        rows.append([len(chosen), *(counts[name] for name in names)])
    print(__doc__.partition("\n\n")[2])
    report.print_table(["Series", *(name.capitalize() for name in names)], rows)


if __name__ == "__main__":
    report.run(main)
