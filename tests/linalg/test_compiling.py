"""Where compiled code is kept, when it is compiled anew, and what a terminal is told."""

import importlib
import io
import os
import sys
import tempfile

import numba
import pytest

from gpts import compiling

ENTRY = """
from gpts.compiling import compiled
from kernel_part import part

@compiled()
def entry():
    return part()
"""
PART = """
from gpts.compiling import inner

@inner
def part():
    return {}
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def start(tmp_path, monkeypatch):
    """As a new process would, import a compiled function and call it. Gives it, its result and stderr."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "kernel_entry.py").write_text(ENTRY)

    def run(number=1, stream=Terminal):
        (tmp_path / "kernel_part.py").write_text(PART.format(number))
        importlib.invalidate_caches()
        with monkeypatch.context() as patch:
            patch.setattr(compiling._NOTICE, "given", False)
            patch.setattr(sys, "stderr", stream())
            entry = importlib.import_module("kernel_entry").entry
            result = entry()
            del sys.modules["kernel_entry"], sys.modules["kernel_part"]
            return entry, result, sys.stderr.getvalue()

    return run


def test_only_a_terminal_is_told_and_only_of_a_real_compilation(start):
    assert start()[2].count("later runs skip this\n") == 1
    assert start()[1:] == (1, "")
    # A change in another file than the function's own is compiled too.
    assert start(2, io.StringIO)[1:] == (2, "")


@pytest.mark.skipif(sys.platform != "linux", reason="the folders are those of Linux")
def test_each_folder_that_cannot_be_written_leaves_the_next(start, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert start()[0].stats.cache_path.startswith(str(tmp_path / "home"))

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    private = tmp_path / f"gpts-cache-{os.getuid()}"
    assert start()[0].stats.cache_path.startswith(str(private))
    assert start()[1:] == (1, "") and numba.config.CACHE_DIR == ""

    private.chmod(0o777)
    entry, result, said = start()
    assert entry.stats.cache_path is None and result == 1 and "NUMBA_CACHE_DIR" in said
