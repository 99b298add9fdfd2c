"""Running chunks of series on a device: threads, memory and interruption."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
import torch

from gpts.engine.threads import leave_torch_one_thread, one_blas_thread, one_torch_thread
from gpts.errors import InputError
from gpts.gp import RBFKernel
from gpts.inference.compare import checked_backend
from gpts.inference.objective import NegativeLogPosterior, Search, find_mode
from gpts.inference.on_host import HostPosterior, HostSolver
from gpts.inference.structure import Structure
from gpts.linalg import backend_for
from gpts.linalg.transfer import HOST, free_bytes

Array = np.ndarray
Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")

# A chunk's size is counted in cells, one for each number in its largest array.
_CPU_CELLS = 200_000
# Generous for what autograd and the FFTs keep alive for each cell.
_BYTES_PER_CELL = 1_000
_MAX_DEVICE_CELLS = 4_000_000
# A chunk's fixed cost, in cells; a chunk ends where padding would waste more.
_CPU_OVERHEAD_CELLS = 50_000
# Less work than this is not worth a thread of its own.
_THREAD_CELLS = 4_000
# What "auto" asks of a job before it takes a GPU. With fewer series most of the device is idle, and
# fewer points take the CPU about as long as CUDA takes to start. Neither is measured on a GPU.
_DEVICE_SERIES, _DEVICE_POINTS = 500, 250_000
# A GPU takes this many chunks at a time, so that the host works on one while it waits for the other.
_DEVICE_CHUNKS = 2


class _Stopped(Exception):
    """Ends a worker after an error or an interrupt elsewhere."""


def _runs_kernels(device: torch.device) -> bool:
    """Without Triton, a C compiler or support for the card, each step of the recursion takes launches."""
    try:
        return checked_backend(device).fuses(1, 0)
    except torch.cuda.OutOfMemoryError:
        return False


def resolve_device(device: str | torch.device) -> torch.device:
    """The device asked for, checked to exist and to have float64."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() and _runs_kernels(torch.device("cuda")) else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}") from None
    if chosen.type == "mps":
        raise InputError("device 'mps' has no float64, which gpts needs; use device='cpu'")
    if chosen.type == "cuda":
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        if (chosen.index or 0) >= count:
            raise InputError(
                f"device '{chosen}' is absent: torch sees {count} CUDA devices; use device='cpu'"
            )
        # Older releases of torch refuse to report the memory of a device without an index.
        chosen = torch.device("cuda", torch.cuda.current_device() if chosen.index is None else chosen.index)
    elif chosen.type != "cpu":
        try:
            torch.ones(1, dtype=torch.float64, device=chosen).item()
        except Exception as error:  # each backend has its own way to say so
            raise InputError(f"device '{chosen}' is absent or has no float64; use device='cpu'") from error
    return chosen


def resolve_jobs(n_jobs: int) -> int:
    """The number of threads: -1 is every core that the process may use, -2 all but one."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise InputError(f"n_jobs must be a positive whole number, or -1 for all cores, not {n_jobs!r}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(n_jobs) if n_jobs > 0 else max(1, cores + 1 + int(n_jobs))


@cache
@torch.inference_mode(False)
def _warm_up() -> None:
    """Load or compile the CPU kernels in the calling thread, where Ctrl-C can reach the compiler."""
    structure = Structure([RBFKernel()], None, torch.device("cpu"))
    y = torch.tensor([[1.0, np.nan, 3.0]], dtype=torch.float64, device="cpu")
    solver = HostSolver(y.new_ones(1, 1), y, y.new_zeros(1, 0, 3), backend_for(y.device))
    best, _ = find_mode(NegativeLogPosterior(structure, solver), Search(max_evaluations=2))
    HostPosterior(structure, solver, best.theta, lambda: None).marginal(solver.times, solver.columns)
    # glibc hands large freed blocks back to the system until it has seen a larger one. Freeing one
    # here keeps the chunks' temporary arrays from faulting their pages in anew on every pass.
    np.empty(30 * 2**20, np.uint8)


def _cells(device: torch.device) -> int:
    """How large a chunk may be: what suits the CPU's cache, or its share of half the device's free memory."""
    if device.type != "cuda":
        return _CPU_CELLS
    return max(1, min(free_bytes(device) // (2 * _DEVICE_CHUNKS * _BYTES_PER_CELL), _MAX_DEVICE_CELLS))


@contextmanager
def _without_autograd() -> Iterator[None]:
    """But outside any inference mode, whose tensors could not be differentiated later."""
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext(), torch.no_grad():
        yield


_TURNS: dict[torch.device, threading.Semaphore] = {}


@contextmanager
def _turn_on(device: torch.device, stream: torch.cuda.Stream) -> Iterator[None]:
    """Chunks are sized from the device's free memory, so all calls in a process take turns."""
    with _TURNS.setdefault(device, threading.Semaphore(_DEVICE_CHUNKS)), torch.cuda.stream(stream):
        yield


class Runner:
    """Runs a task on chunks of series. One Runner serves one call."""

    def __init__(self, device: str | torch.device = "auto", n_jobs: int = -1) -> None:
        self.workers, self._stop = resolve_jobs(n_jobs), threading.Event()
        #: Whether it is left to gpts which series go to a GPU.
        self.automatic = device == "auto"
        self._asked = device if self.automatic else resolve_device(device)
        self._taken = HOST

    @cached_property
    def device(self) -> torch.device:
        """Chosen at its first use, so that a small job never starts CUDA."""
        device = resolve_device(self._asked)
        if device.type == "cuda":
            checked_backend(device)
        return device

    def keeps_on_host(self, series: int) -> bool:
        """Whether so many series stay on the CPU, however long they are."""
        return series < _DEVICE_SERIES if self.automatic else self._asked == HOST

    def device_for(self, series: int, points: int) -> torch.device:
        """For one part of the job. "auto" leaves a small part to the CPU."""
        worth_starting = points >= _DEVICE_POINTS or self._taken != HOST
        if self.keeps_on_host(series) or (self.automatic and not worth_starting):
            return HOST
        self._taken = self.device
        return self.device

    def checkpoint(self) -> None:
        """Tasks call this often, so that they end promptly when the run is abandoned."""
        if self._stop.is_set():
            raise _Stopped

    def split(self, series: Array, sizes: Array, device: torch.device) -> list[Array]:
        """Chunks of series of similar size. On the CPU, sets of chunks of equal work, one for each thread."""
        if len(series) == 1:
            return [series]
        order = np.argsort(-sizes, kind="stable")
        series, sizes, cells = series[order], sizes[order], _cells(device)
        workers = self.workers if device.type == "cpu" else 1
        allowance = _CPU_OVERHEAD_CELLS * workers if device.type == "cpu" else cells / 2
        chunks, start = [], 0
        while start < len(series):
            candidates = sizes[start : start + workers * max(1, int(cells // sizes[start]))]
            count = int((candidates[0] - candidates).cumsum().searchsorted(allowance, side="right"))
            threads = min(workers, count, 1 + int(count * candidates[0]) // _THREAD_CELLS)
            chunks += [series[start + k : start + count : threads] for k in range(threads)]
            start += count
        return chunks

    def blocks(self, count: int, most: int) -> list[slice]:
        """Equal slices of some rows, of at ``most`` so many. Threads get equal numbers of them."""
        number = -(-count // most)
        number += -number % min(self.workers, number or 1)
        return [slice(count * k // number, count * (k + 1) // number) for k in range(number)]

    def run(
        self, task: Callable[[Context, Array], Result], chunks: Sequence[tuple[Context, Array]]
    ) -> list[Result]:
        """``task(context, series)`` for every chunk, in order. One too large for the device is halved.

        A context that has a ``device`` says where its chunk runs.
        """
        # Every thread queues on the caller's stream, which keeps the order of what they share.
        stream = torch.cuda.current_stream(self._taken) if self._taken.type == "cuda" else None

        def attempt(context: Context, series: Array) -> list[Result]:
            device = getattr(context, "device", self._taken)
            try:
                with _turn_on(device, stream) if stream and device.type == "cuda" else nullcontext():
                    self.checkpoint()
                    with _without_autograd():
                        return [task(context, series)]
            except torch.cuda.OutOfMemoryError:
                if len(series) == 1:
                    raise InputError(f"one series does not fit on {device}; lower the window") from None
            # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
            torch.cuda.empty_cache()
            return [result for half in np.array_split(series, 2) for result in attempt(context, half)]

        _warm_up()
        with one_torch_thread():
            return [result for part in self.map(lambda chunk: attempt(*chunk), chunks) for result in part]

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """``function`` of each item, in order, on the host's threads and without NumPy's warnings."""

        def quiet(item: Item) -> Result:
            with np.errstate(all="ignore"):
                return function(item)

        if self.workers == 1 or len(items := list(items)) < 2:
            return [quiet(item) for item in items]
        pool = ThreadPoolExecutor(self.workers, "gpts", leave_torch_one_thread)
        try:
            with one_blas_thread():
                futures = [pool.submit(quiet, item) for item in items]
                pending = set(futures)
                while pending:
                    done, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                    for future in done:
                        future.result()
            return [future.result() for future in futures]
        except BaseException:
            self._stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
