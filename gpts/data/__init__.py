"""Frames and calendars: everything between a long frame and the ragged panel."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpts.data.building import build_panel
    from gpts.data.datasets import dataset
    from gpts.data.panel import Panel
    from gpts.io import read, write

__all__ = ["Panel", "build_panel", "dataset", "read", "write"]

# Names load on first use, so that the command can list the data sets without waiting for pandas.
# `read` and `write` live in `gpts.io`, and are public under this package's name.
_HOMES = {
    "Panel": "data.panel",
    "build_panel": "data.building",
    "dataset": "data.datasets",
    "read": "io",
    "write": "io",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpts.data' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpts.{_HOMES[name]}"), name)
