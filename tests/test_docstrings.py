"""Every public name is in the reference, with its arguments, its result and an example that runs."""

import doctest
import inspect
import pkgutil
import re

import numpy as np
import pandas as pd
import pytest
import torch

import gpts
from tests.pages import ROOT

NAMES = re.findall(r"^::: (.+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.MULTILINE)


def methods(name):
    """A class's public methods, but for overrides that keep the docstring of what they override."""
    owner = pkgutil.resolve_name(name)
    for own in vars(owner) if inspect.isclass(owner) else ():
        method = getattr(owner, own)
        if not own.startswith("_") and inspect.isroutine(method):
            overrides = any(hasattr(base, own) for base in owner.__bases__)
            if method.__doc__ or not overrides:
                yield f"{name}.{own}"


each_name = pytest.mark.parametrize("name", [own for name in NAMES for own in (name, *methods(name))])


def entries(text, heading):
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", text, re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []


def test_the_reference_has_every_public_name():
    modules = [gpts, *map(gpts.__getattr__, ("gp", "inference", "nn"))]  # as after `import gpts` alone
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    others = ("data.build_panel", "data.write", "adapters.sktime.GPForecaster", "adapters.statsforecast.GP")
    assert set(NAMES) == public | {f"gpts.{name}" for name in others}


@each_name
def test_arguments_and_result_are_documented(name):
    thing = pkgutil.resolve_name(name)
    text = inspect.cleandoc(thing.__doc__)
    if inspect.isclass(thing) and issubclass(thing, tuple | int):
        assert entries(text, "Attributes") == list(getattr(thing, "_fields", None) or thing.__members__)
    elif thing is not gpts.Config and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        signature = inspect.signature(thing)
        assert entries(text, "Args") == [own for own in signature.parameters if own != "self"]
        assert ("\nReturns:\n" in text) == (
            not inspect.isclass(thing) and signature.return_annotation is not None
        )


@each_name
@pytest.mark.filterwarnings("error::gpts.GptsWarning")
def test_the_example_runs(name, empty_folder):
    """A method's example goes on from that of its class."""
    names = {"gpts": gpts, "np": np, "pd": pd, "torch": torch}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for own in [name] if name in NAMES else [name.rpartition(".")[0], name]:
        test = doctest.DocTestParser().get_doctest(pkgutil.resolve_name(own).__doc__, names, own, None, 0)
        failed, attempted = runner.run(test, clear_globs=False)
        assert attempted and not failed
        names = test.globs
