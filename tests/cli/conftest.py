import io
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from gpts.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def table(self):
        assert self.status == 0, self.err
        return _read(io.StringIO(self.out))

    def error(self):
        """The one line of a refusal."""
        lines = [line for line in self.err.splitlines() if line.startswith("gpts: error: ")]
        assert self.status in (1, 2) and not self.out and len(lines) == 1, self
        assert self.err.endswith(lines[0] + "\n") and "unexpected" not in lines[0], self.err
        return lines[0]


def _read(source):
    table = pd.read_csv(source, dtype={"unique_id": str}, float_precision="round_trip")
    return table.assign(**{name: pd.to_datetime(table[name]) for name in ("ds", "cutoff") if name in table})


@pytest.fixture
def read_csv():
    return _read


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        capsys.readouterr()
        status = main([*line.split(), *map(str, more)])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def spawn(tmp_path):
    """Starts the command as a process, after some lines of Python."""
    started = []

    def spawn(line, before="", **options):
        code = f"import sys\n{before}\nfrom gpts.cli import main\nsys.exit(main())"
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        started.append(subprocess.Popen([sys.executable, "-c", code, *line.split()], cwd=tmp_path, **options))
        return started[-1]

    yield spawn
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def monthly():
    def monthly(count=3, length=48, seed=0):
        random, steps = np.random.default_rng(seed), np.arange(length)
        price = random.normal(size=(count, length))
        season = np.sin(np.pi * steps / 6 + random.uniform(0, 6, (count, 1)))
        y = 50 + 0.1 * steps + 5 * season + 2 * price + random.normal(size=(count, length))
        return pd.DataFrame(
            {
                "unique_id": np.repeat([f"s{i}" for i in range(count)], length),
                "ds": np.tile(pd.date_range("2015-01-01", periods=length, freq="MS"), count),
                "y": y.ravel(),
                "price": price.ravel(),
            }
        )

    return monthly


@pytest.fixture
def sales(monthly, tmp_path):
    frame = monthly()
    frame.to_csv(tmp_path / "sales.csv", index=False)
    return frame


@pytest.fixture
def fits(monkeypatch):
    """The ids of every series that is fitted from now on."""
    from gpts.workflow import state

    ids, fit_panel = [], state.fit_panel

    def spy(panel, *rest):
        ids.extend(panel.ids)
        return fit_panel(panel, *rest)

    monkeypatch.setattr(state, "fit_panel", spy)
    return ids


@pytest.fixture
def orders():
    """A log in which s0 falls silent early, and the last day is unfinished."""
    random, frames = np.random.default_rng(0), []
    for i, days in enumerate([12, 20, 20.4]):
        times = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.uniform(0, days, 200), "D")
        frames.append(pd.DataFrame({"unique_id": f"s{i}", "ds": times, "y": 1.0 + i}))
    return pd.concat(frames, ignore_index=True)
