"""Files, frames and calendars: everything between a user's data and the ragged panel."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpts.data.datasets import dataset
    from gpts.data.files import read, write
    from gpts.data.panel import Panel, build_panel

__all__ = ["Panel", "build_panel", "dataset", "read", "write"]

# Names load on first use, so that the command can list the data sets without waiting for pandas.
_HOMES = {"Panel": "panel", "build_panel": "panel", "dataset": "datasets", "read": "files", "write": "files"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpts.data' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpts.data.{_HOMES[name]}"), name)
