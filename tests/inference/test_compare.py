"""The command for owners of a GPU, and the check of the search, on a pretended device."""

import runpy
import sys

import pytest
import torch

pytest.importorskip("triton", reason="Triton is not installed")

from benchmarks import launches
from gpts import speedup
from gpts.errors import GptsWarning
from gpts.inference import compare
from gpts.linalg.backend import Backend
from gpts.linalg.cuda import check
from gpts.linalg.cuda.backend import TritonBackend

SMALL = ["--series", "9", "--length", "30"]


def spoil_the_search(monkeypatch):
    search = launches._StandIns.search

    def spoilt(self, *arguments):
        search(self, *arguments)
        arguments[-8].add_(0.01)  # theta

    monkeypatch.setattr(launches._StandIns, "search", spoilt)


@pytest.mark.parametrize("sound", [True, False])
def test_the_command_judges_the_results_and_prints_the_speed_up(capsys, monkeypatch, sound):
    if not sound:
        spoil_the_search(monkeypatch)
    with launches.pretend_triton() as counts:
        status = speedup.main(SMALL)
    lines = capsys.readouterr().out.splitlines()
    assert counts["kernels"] and lines[1].startswith(f"{9 * sound} are within") and "Speed-up" in lines[3]
    assert (status, lines[-1][:6]) == ((0, "PASSED") if sound else (1, "FAILED"))


def test_the_command_fails_where_the_kernels_are_not_usable(capsys):
    with launches.pretend_cuda(Backend()):
        assert speedup.main(SMALL) == 1
    assert "not usable on cuda:0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"), [(["--index", "99"], "cuda:99 is absent"), (["--length", "3"], "at least 4")]
)
def test_the_command_refuses_what_it_cannot_run(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        speedup.main(arguments)
    assert message in capsys.readouterr().err


def test_the_command_has_a_second_name(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["speedup", "--index", "99"])
    monkeypatch.delitem(sys.modules, "gpts.speedup")
    with pytest.raises(SystemExit, match="2"):
        runpy.run_module("gpts.inference.speedup", run_name="__main__")
    assert "cuda:99 is absent" in capsys.readouterr().err


def test_the_search_is_checked_once_and_a_wrong_one_gives_plain_torch(monkeypatch):
    unpatched = check.checked_backend
    with launches.pretend_triton() as counts, monkeypatch.context() as patch:
        patch.setattr(check, "_chosen", {0: check.checked_backend(launches.GPU)})
        patch.setattr(check, "checked_backend", unpatched)
        assert type(compare.checked_backend(launches.GPU)) is TritonBackend
        spent = counts["kernels"]
        assert compare.checked_backend(torch.device("cuda")).launches and counts["kernels"] == spent > 0

        patch.setattr(check, "_passed", set())
        spoil_the_search(patch)
        with pytest.warns(GptsWarning, match="their fits disagree") as caught:
            assert [type(compare.checked_backend(launches.GPU)) for _ in range(2)] == [Backend, Backend]
        assert len(caught) == 1
