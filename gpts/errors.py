"""The errors and warnings that gpts raises, and the hint for an absent extra."""

import importlib
from types import ModuleType


class GptsError(Exception):
    """Base of every error that gpts raises on purpose.

    Examples:
        >>> gpts.Forecaster().predict(h=1)
        Traceback (most recent call last):
        gpts.errors.GptsError: this Forecaster is not fitted: call fit(df) first
    """


class InputError(GptsError, ValueError):
    """Data, a file or an option that cannot be used. The message names the cause and the place.

    Examples:
        >>> gpts.dataset("m3-monthly", "future")
        Traceback (most recent call last):
        gpts.errors.InputError: there is no part 'future': choose from train, test, all
    """


class FitError(GptsError, RuntimeError):
    """Under `strict=True`, a series is empty or falls back to a random walk.

    Examples:
        >>> gpts.Forecaster(freq="D", strict=True).fit(np.full(10, np.nan))
        Traceback (most recent call last):
        gpts.errors.FitError: ...it has no observed value...
    """


class MissingExtraError(GptsError, ImportError):
    """An optional dependency is not installed."""


class GptsWarning(UserWarning):
    """The result is usable, but [deserves a look](troubleshooting.md#messages).

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=gpts.GptsWarning):
        ...     gpts.forecast(np.arange(10.0), h=1)
        Traceback (most recent call last):
        gpts.errors.GptsWarning: the times are plain numbers...
    """


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"this needs {package}: install gpts with its '{extra}' extra (pip install \".[{extra}]\")"
        ) from error
