"""The errors and warnings that gpts raises, and the hint for an absent extra."""

import importlib
from types import ModuleType


class GptsError(Exception):
    """Base of every error that gpts raises on purpose."""


class InputError(GptsError, ValueError):
    """Data, a file or an option that cannot be used. The message names the cause and the place."""


class FitError(GptsError, RuntimeError):
    """A series had no regular fit, and ``strict`` was set."""


class MissingExtraError(GptsError, ImportError):
    """An optional dependency is not installed."""


class GptsWarning(UserWarning):
    """The result is usable, but something about it deserves a look."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"this needs {package}: install gpts with its '{extra}' extra (pip install \".[{extra}]\")"
        ) from error
