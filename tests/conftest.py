import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("gpts", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("gpts")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds `data/` and `reference/`, which are not part of the repository."""
    folder = os.environ.get("GPTS_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("set GPTS_SHARED to the folder with the public data and reference figures")
    return Path(folder).resolve()


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """A place to run the manual's code, which leaves neither figures nor torch's state behind."""
    import torch
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    dtype = torch.get_default_dtype()
    with torch.random.fork_rng([]):
        yield tmp_path
    torch.set_default_dtype(dtype)
    pyplot.close("all")


def pytest_make_parametrize_id(val, argname):
    # Compressed bytes hold the time of their making, and parallel workers must agree on the tests' names.
    return argname if isinstance(val, bytes) else None
