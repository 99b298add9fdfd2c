"""The ``gpts`` command. Nothing heavy is imported until the arguments are known to be good."""

import importlib
import os
import sys
from collections.abc import Sequence

from gpts.cli import interrupts, messages
from gpts.cli.arguments import parse
from gpts.errors import GptsError

__all__ = ["main"]

_BROKEN_PIPE = 141  # as a shell reports death by SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Only without ``argv`` does it take over signals."""
    if argv is None:
        interrupts.install()
    try:
        return _run(argv)
    except SystemExit as stop:  # argparse, after the help or an error
        return int(stop.code or 0)
    except KeyboardInterrupt:
        interrupts.exit_if_requested()
        messages.say("interrupted")
        return interrupts.status()
    except BrokenPipeError:
        if argv is None:  # or the interpreter complains as it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        interrupts.exit_if_requested()  # compiled code may turn an interrupt into another error
        if os.environ.get("GPTS_TRACEBACK"):
            raise
        messages.say(f"error: {_describe(error)}")
        return 1


def _run(argv: Sequence[str] | None) -> int:
    args = parse(argv)
    module, _, function = args.run.partition(".")
    with messages.reporting(quiet=args.quiet, has_summary="summary" in args):
        importlib.import_module("gpts.cli.files").check_paths(args)
        getattr(importlib.import_module(f"gpts.cli.{module}"), function)(args)
    sys.stdout.flush()
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, GptsError):
        return messages.with_flags(str(error))
    if isinstance(error, MemoryError):
        return "out of memory: give the data as Parquet, and forecast it with --stream"
    if isinstance(error, OSError):
        return f"{error.filename}: " * bool(error.filename) + str(error.strerror or error)
    return f"unexpected {type(error).__name__}: {error} (GPTS_TRACEBACK=1 shows where)"
