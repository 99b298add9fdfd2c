"""The documentation runs, its links lead somewhere, and the reference is complete."""

import inspect
import re
import runpy
import sys
import tomllib
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot
from packaging.version import Version

import gpts
from gpts.workflow.summary import _REASONS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
REFERENCE = (ROOT / "docs/reference.md").read_text(encoding="utf-8")


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


def snippets(path):
    """Each Python block, padded so that a traceback has the page's line numbers."""
    text = path.read_text(encoding="utf-8")
    return ["\n" * text.count("\n", 0, m.start(2)) + m[2] for m in BLOCK.finditer(text) if m[1] == "python"]


def prose(path):
    return BLOCK.sub("", path.read_text(encoding="utf-8"))


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng([]):
        yield
    torch.set_default_dtype(dtype)
    pyplot.close("all")


@each([page for page in PAGES if snippets(page)])
def test_snippets_run(path, empty_folder):
    names = {"__name__": "__main__"}
    for snippet in snippets(path):
        exec(compile(snippet, str(path), "exec"), names)


@each(sorted(ROOT.glob("examples/*.py")))
def test_examples_run(path, empty_folder, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@each(PAGES)
def test_relative_links_resolve(path):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(path)):
        name, _, anchor = link.partition("#")
        target = path.parent / name if name else path
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def missing_arguments(function, text):
    parameters = inspect.signature(function).parameters
    return [name for name in parameters if name != "self" and not re.search(rf"\b{name}\b", text)]


@pytest.mark.parametrize("name", gpts.__all__)
def test_the_reference_has_every_public_name(name):
    assert f"`gpts.{name}" in REFERENCE
    if inspect.isfunction(function := getattr(gpts, name)):
        assert not missing_arguments(function, re.search(rf"`(gpts\.)?{name}\(.*?`", REFERENCE)[0])


def test_the_reference_has_every_method_argument_and_status():
    for name, method in inspect.getmembers(gpts.Forecaster, inspect.isroutine):
        if not name.startswith("_"):
            heading = re.search(rf"^### `{name}\(.*", REFERENCE, re.MULTILINE)
            assert heading, name
            assert not missing_arguments(method, heading[0])
    rows = set(re.findall(r"^\| `(\w+)` \|", REFERENCE, re.MULTILINE))
    assert rows >= {*inspect.signature(gpts.Forecaster).parameters, *_REASONS}


def test_the_oldest_constraints_are_the_declared_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pinned = dict(re.findall(r"^(.+)==(.+)$", (ROOT / "constraints-oldest.txt").read_text(), re.MULTILINE))
    for name, bound in (requirement.split(">=") for requirement in project["dependencies"]):
        assert Version(pinned[name]) == Version(bound)
