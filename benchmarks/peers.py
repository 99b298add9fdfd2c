"""Other forecasters' Gaussian forecasts, cached on disk.

An entry is keyed by the peer, its version and options, and the series' values, so it does not depend on
ids or dates. Each series is written as it finishes, so an interrupted run resumes where it stopped.
"""

import functools
import hashlib
import json
import logging
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm
from tqdm import tqdm

CACHE = Path(__file__).parent / ".cache"
Z95 = norm.ppf(0.975)
_STATSFORECAST = {"ets": "AutoETS", "auto.arima": "AutoARIMA", "tbats": "AutoTBATS"}


@functools.cache
def _r_version() -> str | None:
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", 'cat(as.character(packageVersion("forecast")))']
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    return result.stdout.strip() if result.returncode == 0 else None


def implementation(peer: str) -> str:
    """The package and version that stand for ``ets``, ``auto.arima``, ``tbats`` or ``prophet`` here."""
    if peer == "prophet":
        return f"prophet {version('prophet')}"
    return f"R forecast {_r_version()}" if _r_version() else f"statsforecast {version('statsforecast')}"


def _without_gaps(y: np.ndarray, season: int) -> np.ndarray:
    """For peers that take no gaps: drop leading ones, and fill the rest from a season earlier."""
    values = pd.Series(y[np.argmax(np.isfinite(y)) :])
    return values.groupby(values.index % season).ffill().ffill().to_numpy()


def _run_r(peer: str, series: list[np.ndarray], h: int, seasons: Sequence[int]) -> Iterator[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = Path(folder, "series.csv")
        jobs.write_text("".join(",".join(map(repr, y.tolist())) + "\n" for y in series))
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", str(script), peer, str(h), ",".join(map(str, seasons)), str(jobs)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout or ():
                yield np.array(line.replace("NA", "nan").split(), dtype=float)
        if process.returncode:
            raise RuntimeError(f"Rscript stopped with status {process.returncode} while running {peer}")


def _run_statsforecast(peer: str, y: np.ndarray, h: int, seasons: Sequence[int]) -> np.ndarray:
    from statsforecast import models

    season_length = list(seasons) if peer == "tbats" else seasons[0]
    result = getattr(models, _STATSFORECAST[peer])(season_length=season_length).forecast(y, h, level=[95])
    return np.concatenate([result["mean"], (result["hi-95"] - result["lo-95"]) / (2 * Z95)])


def _run_prophet(y: np.ndarray, h: int, seasons: Sequence[int]) -> np.ndarray:
    """Prophet's defaults, on dates made up so that the shortest season is one day."""
    from prophet import Prophet

    logging.getLogger("cmdstanpy").disabled = logging.getLogger("prophet").disabled = True
    times = pd.date_range("2000-01-01", periods=len(y) + h, freq=pd.Timedelta(days=1) / min(seasons))
    model = Prophet(interval_width=0.95).fit(pd.DataFrame({"ds": times[: len(y)], "y": y}), seed=0)
    np.random.seed(0)  # Prophet simulates its intervals from the global generator.
    result = model.predict(pd.DataFrame({"ds": times[len(y) :]}))
    return np.concatenate([result["yhat"], (result["yhat_upper"] - result["yhat_lower"]) / (2 * Z95)])


def _run(peer: str, series: list[np.ndarray], h: int, seasons: Sequence[int]) -> Iterator[np.ndarray]:
    if peer == "prophet":
        return (_run_prophet(y, h, seasons) for y in series)
    series = [_without_gaps(y, max(seasons)) for y in series]
    if _r_version():
        return _run_r(peer, series, h, seasons)
    return (_run_statsforecast(peer, y, h, seasons) for y in series)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _key(y: np.ndarray) -> str:
    # Ten digits, so that two parsers of the same file agree on the key.
    return _digest(",".join(f"{value:.10g}" for value in y.tolist()).encode())


def _paths(peer: str, series: Iterable[np.ndarray], h: int, seasons: Sequence[int]) -> list[Path]:
    options = f"{peer} {implementation(peer)} h={h} seasons={list(seasons)}"
    folder = CACHE / f"{peer}-{_digest(options.encode())[:8]}"
    return [folder / f"{_key(y)}.json" for y in series]


def is_cached(peer: str, train: pd.DataFrame, h: int, seasons: Sequence[int]) -> bool:
    """Whether the peer's forecast of every series is on disk."""
    series = (y.to_numpy() for _, y in train.groupby("unique_id", observed=True)["y"])
    return all(path.exists() for path in _paths(peer, series, h, seasons))


def moments(
    peer: str, series: Sequence[np.ndarray], h: int, seasons: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations, each (series, h); NaN where the peer failed."""
    arrays = [np.asarray(y, dtype=float) for y in series]
    paths = _paths(peer, arrays, h, seasons)
    missing = {path: y for path, y in zip(paths, arrays, strict=True) if not path.exists()}
    if missing:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        rows = tqdm(_run(peer, list(missing.values()), h, seasons), desc=peer, total=len(missing))
        for path, row in zip(missing, rows, strict=True):
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(row.tolist()))
            partial.replace(path)
    table = np.array([json.loads(path.read_text()) for path in paths])
    return table[:, :h], table[:, h:]


def forecast(peer: str, train: pd.DataFrame, test: pd.DataFrame, seasons: Sequence[int]) -> pd.DataFrame:
    """The peer's forecast and 95% interval at the rows of ``test``. Both frames are in time order."""
    parts = {
        name: part["y"].to_numpy() for name, part in train.groupby("unique_id", sort=False, observed=True)
    }
    series = pd.Index(list(parts)).get_indexer(test["unique_id"])
    step = test.groupby("unique_id", observed=True).cumcount().to_numpy()
    mean, sd = (x[series, step] for x in moments(peer, list(parts.values()), int(step.max()) + 1, seasons))
    columns = {peer: mean, f"{peer}-lo-95": mean - Z95 * sd, f"{peer}-hi-95": mean + Z95 * sd}
    return test[["unique_id", "ds"]].assign(**columns)
