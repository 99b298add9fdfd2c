"""Configs: the composition of the kernel, its priors and the options of a fit, as TOML."""

import math
import os
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import AdditiveKernel
from torch import Tensor

from gpts import schema
from gpts.errors import InputError
from gpts.gp import TimeSeriesGP
from gpts.gp.spec import ModelSpec, prior_module, time_inputs
from gpts.io.atomic import replacing
from gpts.method.settings import Settings

# A wheel carries the presets inside the package; a checkout has them beside it.
_HERE = Path(__file__).parent
_PRESETS = _HERE / "configs" if (_HERE / "configs").is_dir() else _HERE.parent / "configs"


@cache
def _presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PRESETS.glob("*.toml"), key=lambda path: path.stem)}


# Parsing `auto` takes as long as forecasting fifty series, and settings are never written to.
@lru_cache(maxsize=16)
def _parsed(content: bytes) -> Settings:
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return schema.read(tomllib.loads(content.decode(encoding, errors="replace")))


@dataclass(frozen=True)
class Config:
    """A kernel with its priors and the options of a fit. Get one from `load` or `from_dict`.

    `str(config)` is its TOML, whose keys are described under [configs](config.md).

    Examples:
        The examples of the methods go on from this one.

        >>> config = gpts.Config.load("paper")
        >>> model = gpts.Forecaster(config)
    """

    _settings: Settings

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Config") -> "Config":
        """Read a preset or a file.

        Args:
            source: `"auto"`, `"auto-1"`, `"paper"`, `"no-priors"`, the path of a TOML file, or a config.

        Returns:
            The config.

        Examples:
            >>> gpts.Config.load("no-priors")
            <gpts.Config with the sections model>
        """
        if isinstance(source, Config):
            return source
        presets = _presets()
        allowed = f"a preset ({', '.join(presets)}), a TOML file or a gpts.Config"
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"config must be {allowed}, not {type(source).__name__}")
        try:
            content = Path(presets.get(source, source) if isinstance(source, str) else source).read_bytes()
            return cls(_parsed(content))
        except OSError as error:
            raise InputError(f"config '{source}': {error.strerror}; give {allowed}") from None
        except ValueError as error:
            raise InputError(f"config '{source}': {error}") from None

    @classmethod
    def from_dict(cls, table: dict[str, Any]) -> Self:
        """Make a config from a dictionary.

        Args:
            table: What a TOML file would hold.

        Returns:
            The config, once every key and value has been checked.

        Examples:
            >>> table = config.to_dict()
            >>> table["fit"]["nonnegative"] = True
            >>> "nonnegative = true" in str(gpts.Config.from_dict(table))
            True
        """
        return cls(schema.read(table))

    def to_dict(self) -> dict[str, Any]:
        """Give the config as a dictionary.

        Returns:
            Every setting, in the form that `from_dict` takes.

        Examples:
            >>> config.to_dict()["model"]["noise"]
            {'loc': -1.5, 'scale': 1.0}
        """
        return schema.write(self._settings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the config as TOML, atomically.

        Args:
            path: The file to write or replace.

        Examples:
            >>> config.save("my.toml")
            >>> gpts.Config.load("my.toml") == config
            True
        """
        with replacing(path) as temporary:
            temporary.write_text(str(self), encoding="utf-8")

    def priors(self) -> pd.DataFrame:
        """List the priors.

        Returns:
            A row for each `section`, `term` and `hyperparameter`. It has `nu` and `lambda`, which are the
            prior's `loc` and `scale`, its `median`, and its 95th percentile `p95`.

        Examples:
            >>> config.priors().tail(1).round(2)
               section   term hyperparameter   nu  lambda  median   p95
            12   model  noise       variance -1.5     1.0    0.22  1.16
        """
        rows = [
            (section, *key, *(prior or (math.nan, math.nan)))
            for section, own in self._settings.sections.items()
            for key, prior in own.model.priors().items()
        ]
        table = pd.DataFrame(rows, columns=["section", "term", "hyperparameter", "nu", "lambda"])
        upper = table["nu"] + NormalDist().inv_cdf(0.95) * table["lambda"]
        return table.assign(median=np.exp(table["nu"]), p95=np.exp(upper))

    def __str__(self) -> str:
        return schema.as_toml(self.to_dict())

    def __repr__(self) -> str:
        return f"<gpts.Config with the sections {', '.join(self._settings.sections)}>"

    def build(
        self, y: Tensor, *, steps_per_year: float, season_length: Sequence[float] | None = None
    ) -> TimeSeriesGP:
        """Make the [GPyTorch model](torch.md) with this kernel and these priors.

        Transforms, events, views and tails are the forecaster's, and no part of it.

        Args:
            y: Standardised series (B, n), on a regular grid.
            steps_per_year: 12 for months, 365.25 for days.
            season_length: The seasons' periods in steps; the default is a year.

        Returns:
            An unfitted model. Its inputs are time in the config's unit, and time as a share of the span.

        Examples:
            >>> config.build(torch.randn(3, 48), steps_per_year=12).train_inputs[0].shape
            torch.Size([3, 48, 2])
        """
        spec, step, periods = grid_model(self._settings, steps_per_year, season_length)
        terms = spec.terms([period * step for period in periods], y.shape[:-1])
        kernel = AdditiveKernel(*(term.kernel for term in terms))
        steps = torch.arange(y.shape[-1], dtype=y.dtype, device=y.device)
        x = torch.stack(time_inputs(steps, step, y.shape[-1]), dim=-1)
        return TimeSeriesGP(x, y, kernel, noise_prior=prior_module(spec.noise))


def settings_of(config: Config, **overrides: Any) -> Settings:
    """A config's content, with the ``[fit]`` options that are not None in place of its own."""
    given = {
        key: getattr(value, "item", lambda v=value: v)()
        for key, value in overrides.items()
        if value is not None
    }
    settings = schema.with_options(config._settings, given, "")  # noqa: SLF001
    # Whoever names a window means that nothing before it is used.
    return replace(settings, reach=None) if "window" in given else settings


def grid_model(
    settings: Settings, steps_per_year: float, season_length: float | Sequence[float] | None
) -> tuple[ModelSpec, float, list[float]]:
    """For series on a grid: the model, the step in its unit, and the seasons' periods in steps."""
    if not 0 < steps_per_year < math.inf:
        raise InputError(f"steps_per_year must be positive, such as 12 for months, not {steps_per_year}")
    section = settings.section(steps_per_year)
    periods = np.sort(np.atleast_1d(steps_per_year if season_length is None else season_length))
    return (
        section.model,
        max(1 / (steps_per_year * section.model.unit), section.min_step),
        periods[periods >= 2].tolist(),
    )
