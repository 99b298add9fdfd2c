"""The work that is done on each part of a collection, wherever it runs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gpts.config import Config
from gpts.data import Panel, aggregating, frequency
from gpts.data.frames import to_pandas
from gpts.data.keys import IdColumns
from gpts.data.lookup import look_up
from gpts.forecaster import Forecaster, Numbers, holding, options_of, state_of
from gpts.io.holidays import holiday_source
from gpts.workflow import checks, state, summary
from gpts.workflow.forecasts import Outputs

EXTRA_TABLES = ("summary", "components", "anomalies")
_NO_EFFECT_ON_NUMBERS = ("device", "n_jobs", "progress", "strict")


class Part(NamedTuple):
    """Some whole series, and their future regressors."""

    number: int
    frame: pd.DataFrame
    future: pd.DataFrame | None


class Result(NamedTuple):
    number: int
    tables: dict[str, pd.DataFrame]
    troubles: dict[str, list[str]]


@dataclass(frozen=True)
class Job:
    """What to fit, and the tables to make. It holds its config and holidays, so a worker needs no file."""

    h: int
    outputs: Outputs
    options: Mapping[str, Any]  # of `Forecaster`
    tables: Sequence[str] = ("forecast",)
    columns: tuple[IdColumns, str, str] = ("unique_id", "ds", "y")
    outline: pd.Series | None = None  # of the times of all parts

    @classmethod
    def checked(
        cls, h: int, level: Numbers, quantiles: Numbers, mean: bool, options: Mapping[str, Any], **more: Any
    ) -> Self:
        """A job whose options are known to be good, but for the device, which may be another machine's."""
        h, outputs = checks.horizon(h), Outputs.checked(level, quantiles, mean)
        config = Config.load(options.get("config", "auto"))
        own = {"config": config, "holidays": holiday_source(options.get("holidays"))}
        job = cls(h, outputs, {**options, **own}, **more)
        job.with_options(device="cpu").model()
        frequency.normalise(options.get("freq"))
        return job

    def with_options(self, **options: Any) -> Self:
        return replace(self, options={**self.options, **options})

    @property
    def sums(self) -> bool:
        """Whether a series may be a log of events, which ends where the whole collection does."""
        return self.options.get("aggregate") == "sum"

    def outlined(self, times: Iterable[pd.Series]) -> Self:
        """With the outline of the collection's times, which are read only if it is needed."""
        if not self.sums:
            return self
        freq = frequency.normalise(self.options["freq"])
        pieces = [aggregating.outline(own, freq) for own in times if len(own)]
        return replace(self, outline=aggregating.outline(pd.concat(pieces), freq)) if pieces else self

    def model(self) -> Forecaster:
        return Forecaster(**self.options)

    def identity(self) -> dict[str, Any]:
        """All that decides the results, by name."""
        options = {name: value for name, value in self.options.items() if name not in _NO_EFFECT_ON_NUMBERS}
        request = {"horizon": self.h, "tables": sorted(self.tables), **asdict(self.outputs)}
        return options | request | {name: str(options[name]) for name in ("config", "holidays")}

    def fit(self, frame: pd.DataFrame, future: pd.DataFrame | None) -> Forecaster:
        """As `Forecaster.fit`, but the horizon is checked first, and troubles are left to the caller."""
        options = options_of(self.model())
        data = frame if self.outline is None else aggregating.Excerpt(frame, self.outline)
        panel = options.panel(data, *self.columns)
        self._check_horizon(panel, future)
        return holding(state.fit_panel(panel, options))

    def _check_horizon(self, panel: Panel, future: pd.DataFrame | None) -> None:
        self.outputs.check_horizon(panel, self.h)
        positions = panel.future(self.h)[1]
        if panel.layout.regressors:
            observed = np.flatnonzero(np.add.reduceat(~np.isnan(panel.values), panel.offsets[:-1]))
            wanted = np.repeat(observed, self.h), positions[observed].ravel()
            look_up(panel, future, *wanted, tell=lambda message: None)  # the forecast will warn

    def results(self, model: Forecaster, future: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
        levels, quantiles, mean = self.outputs.levels, self.outputs.quantiles, self.outputs.mean
        makers = {
            "forecast": lambda: model.predict(self.h, levels, quantiles=quantiles, mean=mean, X_df=future),
            "summary": model.summary,
            "components": lambda: model.components(self.h, X_df=future),
            "anomalies": model.anomalies,
        }
        return {name: to_pandas(makers[name]()) for name in self.tables}

    def run(self, part: Part) -> Result:
        model = self.fit(part.frame, part.future)
        tables = self.results(model, part.future)
        return Result(part.number, tables, summary.troubles(state_of(model)))


class Workers:
    """Where parts are run. This one runs them in turn, in this process."""

    def count(self) -> int:
        """How many parts can run at once."""
        return 1

    def map(self, job: Job, parts: Iterable[Part]) -> Iterator[Result]:
        """The results, in any order. Parts are asked for only as there is room for them."""
        return map(job.run, parts)
