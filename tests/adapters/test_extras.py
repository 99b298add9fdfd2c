import importlib
import sys

import pytest


@pytest.mark.parametrize("name", ["sktime", "statsforecast"])
def test_an_absent_host_gives_a_hint(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"gpts.adapters.{name}", raising=False)
    with pytest.raises(ImportError, match=f"this needs {name}: install gpts with its '{name}' extra"):
        importlib.import_module(f"gpts.adapters.{name}")
