"""Running parts as Dask tasks, and a cluster's workers for the command.

Series do not depend on each other, so each task fits some whole series. Dask does all the scheduling, and
runs a lost worker's tasks again.
"""

import logging
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from gpts.errors import GptsError, GptsWarning, InputError, require
from gpts.streaming.parts import Job, Part, Result, Workers
from gpts.workflow import summary

log = logging.getLogger("gpts")

_CONNECT_SECONDS = 10


class _Process:
    """What the tasks of one process share. The first to start saves it, and it is put back as they end."""

    def __init__(self) -> None:
        self.lock, self.own = threading.Lock(), threading.local()
        self.tasks = 0
        self.saved = ExitStack()

    @contextmanager
    def task(self, catch_warnings: bool) -> Iterator[list[str]]:
        """Yields the list that this thread's warnings go to, if they are caught."""
        with self.lock:
            if self.tasks == 0 and catch_warnings:
                self._catch_warnings()
            self.tasks += 1
        self.own.notes = []
        try:
            yield self.own.notes
        finally:
            self.own.notes = None
            with self.lock:
                self.tasks -= 1
                if self.tasks == 0:
                    self.saved.close()

    def _catch_warnings(self) -> None:
        self.saved.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", GptsWarning)
        show = warnings.showwarning

        def route(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            notes = getattr(self.own, "notes", None)
            if notes is not None and issubclass(category, GptsWarning):
                notes.append(str(message))
            else:
                show(message, category, *rest, **more)

        warnings.showwarning = route


_PROCESS = _Process()


def _worker() -> Any:
    """The cluster's worker that runs this task; None under Dask's local schedulers."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None


def run_task(job: Job, part: Part, report: bool = False) -> tuple[Result, list[str]]:
    """A part's result and, on a worker, the warnings that its own standard error would have hidden."""
    job = job.with_options(n_jobs=job.options.get("n_jobs", 1), progress=False)
    with _PROCESS.task(_worker() is not None) as notes:
        result = job.run(part)
        if report:
            summary.report(result.troubles, job.options.get("strict", False))
    return result, notes


class Cluster(Workers):
    """Runs parts on a Dask cluster. They travel with their tasks, so workers need no shared disk."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def count(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def map(self, job: Job, parts: Iterable[Part]) -> Iterator[Result]:
        distributed = require("distributed", "dask")
        waiting, running = iter(parts), set[Any]()
        while True:
            # Not scattered: data that a dead worker held is lost, but a task can be run again.
            for part in islice(waiting, max(0, 2 * self.count() - len(running))):
                running.add(self.client.submit(_Task(job, part), pure=False))
            if not running:
                return
            done, running = distributed.wait(running, return_when="FIRST_COMPLETED")
            for future in done:
                try:
                    result, notes = future.result()
                except distributed.KilledWorker as error:
                    raise GptsError(
                        "a part killed several workers in turn, perhaps for lack of memory: lower --part-rows"
                    ) from error
                for note in notes:
                    warnings.warn(note, GptsWarning, stacklevel=2)
                yield result


class _Task:
    """A call that Dask ships whole, without looking into its arguments."""

    __name__ = "gpts"

    def __init__(self, job: Job, part: Part) -> None:
        self.job, self.part = job, part

    def __call__(self) -> tuple[Result, list[str]]:
        return run_task(self.job, self.part)


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """The cluster whose scheduler is at ``address``. Dask's own log stays quiet meanwhile."""
    distributed, dask = require("distributed", "dask"), require("dask", "dask")
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("the scheduler's address is empty: give one such as tcp://HOST:8786")
    with ExitStack() as stack:
        for theirs in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(theirs.setLevel, theirs.level)
            theirs.setLevel(logging.CRITICAL)
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        if not client.nthreads():
            log.info("%s has no workers yet; waiting for one", address)
        try:
            yield Cluster(client)
        except (
            distributed.comm.CommClosedError,
            distributed.client.ClosedClientError,
            CancelledError,
        ) as error:
            raise GptsError(f"lost the Dask scheduler at {address}: start it, and run this again") from error
