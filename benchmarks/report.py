"""What the experiments share: Markdown tables, the machine's description, and a tidy exit on bad input."""

import os
import platform
import sys
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

import gpts


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _versioned(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"{package} absent"


def print_setup(*packages: str, others: Iterable[str] = ()) -> None:
    """The hardware, and the versions of gpts, its engine, ``packages`` and ``others``."""
    memory = psutil.virtual_memory().total / 2**30
    software = [f"Python {platform.python_version()}", f"gpts {gpts.__version__}"]
    software += [*map(_versioned, ("torch", "gpytorch", "numba", *packages)), *dict.fromkeys(others)]
    print(f"{_processor()}, {cores()} cores, {memory:.0f} GB, {platform.system()}. {', '.join(software)}.\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print("".join(f"| {' | '.join(map(str, line))} |\n" for line in lines), flush=True)


def run(main: Callable[[], None]) -> None:
    """Run a script; an error of gpts ends it with one line."""
    try:
        main()
    except gpts.GptsError as error:
        sys.exit(f"error: {error}")
