"""Forecast large collections of time series with Gaussian processes, without tuning."""

import importlib
from typing import TYPE_CHECKING, Any

from gpts.errors import FitError, GptsError, GptsWarning, InputError

if TYPE_CHECKING:
    from gpts.config import Config
    from gpts.data import dataset, read
    from gpts.evaluation import compare, evaluate
    from gpts.forecaster import Forecaster
    from gpts.learning import learn_priors
    from gpts.oneshot import forecast

__version__ = "0.2.0"
__all__ = [
    "Config",
    "FitError",
    "Forecaster",
    "GptsError",
    "GptsWarning",
    "InputError",
    "compare",
    "dataset",
    "evaluate",
    "forecast",
    "learn_priors",
    "read",
]

# Names load on first use, so that `gpts --help` and `gpts.read` do not wait for torch.
_HOMES = {
    "Config": "config",
    "Forecaster": "forecaster",
    "compare": "evaluation",
    "dataset": "data",
    "evaluate": "evaluation",
    "forecast": "oneshot",
    "learn_priors": "learning",
    "read": "data",
}


def __getattr__(name: str) -> Any:
    if name in ("data", "gp", "inference", "nn"):
        return importlib.import_module(f"gpts.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpts' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpts.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
