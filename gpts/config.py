"""Configs: the composition of the kernel, its priors and the options of a fit, as TOML."""

import math
import os
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd
import tomli_w
import torch
from gpytorch.kernels import AdditiveKernel
from torch import Tensor

from gpts.data.atomic import replacing
from gpts.errors import InputError
from gpts.gp import TimeSeriesGP
from gpts.gp.spec import KERNEL_TYPES, ModelSpec, PriorSpec, Tails, TermSpec, prior_module, time_inputs
from gpts.inference.objective import Search
from gpts.inference.optimisers import OPTIMISERS
from gpts.inference.settings import BANDS, DEFAULT, MAX_DENSE_WINDOW, MAX_WINDOW, Settings

FORMAT = 1
_UNITS = {"year": 1.0, "week": 7 / 365.25, "day": 1 / 365.25}
# A wheel carries the presets inside the package; a checkout has them beside it.
_HERE = Path(__file__).parent
_PRESETS = _HERE / "configs" if (_HERE / "configs").is_dir() else _HERE.parent / "configs"

Rule = tuple[Callable[[Any], bool], str]


def _number(low: float, high: float, *, whole: bool = False) -> Rule:
    kinds = int if whole else int | float
    words = f"a {'whole ' * whole}number from {low:,} to {high:,}"
    return lambda x: isinstance(x, kinds) and not isinstance(x, bool) and low <= x <= high, words


def _one_of(choices: Collection[str]) -> Rule:
    return lambda x: isinstance(x, str) and x in choices, f"one of {', '.join(map(repr, choices))}"


def _list_of(rule: Rule, first: Any = None) -> Rule:
    def holds(x: Any) -> bool:
        listed = isinstance(x, list) and len(x) > 0 and all(map(rule[0], x)) and len(set(x)) == len(x)
        return listed and first in (None, x[0])

    return (
        holds,
        f"a list{f' that starts with {first}' * (first is not None)} without repeats, each {rule[1]}",
    )


_TABLE: Rule = (lambda x: isinstance(x, dict), "a table")
_PRIOR: Rule = (lambda x: x == "none" or isinstance(x, dict), '{ loc = ..., scale = ... } or "none"')
_FIT = {
    "optimizer": _one_of(OPTIMISERS),
    "tolerance": _number(1e-12, 1),
    "max_evaluations": _number(2, 100_000, whole=True),
    "window": _number(2, MAX_WINDOW, whole=True),
    "dense_window": _number(2, MAX_DENSE_WINDOW, whole=True),
    "min_cycles": _number(0, 100),
    "powers": _list_of(_number(0, 1), first=1),
    "nonnegative": (lambda x: isinstance(x, bool), "true or false"),
    "zero_share": _number(0.01, 1),
    "event_threshold": _number(2, 1_000),
    "regressor": _PRIOR,
}
_MODEL = {
    "kernel": _TABLE,
    "noise": _PRIOR,
    "unit": _one_of(_UNITS),
    "tails": _TABLE,
    "temper": _number(0, 1_000),
    "log_odds": _number(-50, 50),
}
_TAILS = {
    "width": _number(-5, 5),
    "growth": _number(-1, 1),
    "short": _number(-20, 20),
    "df": _number(3, math.inf),
    "log_width": _number(-5, 5),
    "recent": _number(0, 2),
}


def _checked(
    table: dict[str, Any], rules: Mapping[str, Rule], place: str, required: Sequence[str] = ()
) -> dict[str, Any]:
    for key, value in table.items():
        if key not in rules:
            raise InputError(f"unknown key '{place}{key}'; allowed here: {', '.join(rules)}")
        if not rules[key][0](value):
            raise InputError(f"{place}{key} must be {rules[key][1]}, not {value!r}")
    for key in required:
        if key not in table:
            raise InputError(f"{place}{key} is missing; it must be {rules[key][1]}")
    return dict(table)


def _prior(value: Any, place: str) -> PriorSpec | None:
    if value == "none":
        return None
    table = _checked(value, {"loc": _number(-50, 50), "scale": _number(1e-3, 100)}, f"{place}.", ["loc"])
    return PriorSpec(float(table["loc"]), float(table.get("scale", 1.0)))


def _term(table: dict[str, Any], place: str) -> TermSpec:
    rules = {"type": _one_of(KERNEL_TYPES)}
    kind = KERNEL_TYPES[
        _checked({k: v for k, v in table.items() if k == "type"}, rules, place, ["type"])["type"]
    ]
    rules |= dict.fromkeys(kind.hyperparameters, _PRIOR)
    if kind.component == "season":
        rules["seasons"] = _list_of(_number(1, 10, whole=True))
    else:
        rules["component"] = _one_of(["trend", "rest"])
    _checked(table, rules, place, kind.hyperparameters)
    priors = {name: _prior(table[name], place + name) for name in kind.hyperparameters}
    return TermSpec(table["type"], priors, tuple(table.get("seasons", ())) or None, table.get("component"))


def _model(table: dict[str, Any], place: str) -> ModelSpec:
    given = _checked(table, _MODEL, place, ["kernel", "noise"])
    terms = _checked(given["kernel"], dict.fromkeys(given["kernel"], _TABLE), f"{place}kernel.")
    if not terms or any(name in ("noise", "shift") or name.startswith("regressor") for name in terms):
        raise InputError(f"{place}kernel needs at least one term, and none named noise, shift or regressor")
    given["kernel"] = {name: _term(term, f"{place}kernel.{name}.") for name, term in terms.items()}
    given["noise"], given["unit"] = _prior(given["noise"], f"{place}noise"), _UNITS[given.get("unit", "year")]
    given["tails"] = Tails(**_checked(given.get("tails", {}), _TAILS, f"{place}tails."))
    return ModelSpec(**given)


def _with_options(settings: Settings, options: dict[str, Any], place: str) -> Settings:
    given = _checked(options, _FIT, place)
    search = {item.name: given.pop(item.name) for item in fields(Search) if item.name in given}
    if "powers" in given:
        given["powers"] = tuple(map(float, given["powers"]))
    if "regressor" in given:
        given["regressor"] = _prior(given["regressor"], f"{place}regressor")
    return replace(settings, search=replace(settings.search, **search), **given)


def _prior_table(prior: PriorSpec | None) -> Any:
    return "none" if prior is None else prior._asdict()


def _model_table(model: ModelSpec) -> dict[str, Any]:
    kernel = {}
    for name, term in model.kernel.items():
        extras = {"seasons": term.seasons and list(term.seasons), "component": term.component}
        kernel[name] = {"type": term.type} | {key: value for key, value in extras.items() if value}
        kernel[name] |= {key: _prior_table(prior) for key, prior in term.priors.items()}
    tails = {key: value for key, value in asdict(model.tails).items() if value != getattr(Tails, key)}
    unit = next(name for name, years in _UNITS.items() if years == model.unit)
    scalars = {"unit": unit, "temper": model.temper, "log_odds": model.log_odds, "tails": tails}
    return scalars | {"noise": _prior_table(model.noise), "kernel": kernel}


def _toml(table: Mapping[str, Any], header: str = "") -> str:
    """TOML with each prior on one line, which tomli_w alone would spread over a table."""

    def line(key: str, value: Any) -> str:
        if isinstance(value, dict):
            return f"{key} = {{ {', '.join(line(*item) for item in value.items())} }}"
        return f"{key} = {value}" if isinstance(value, list) else tomli_w.dumps({key: value}).strip()

    nested = {key: value for key, value in table.items() if not header and isinstance(value, dict)}
    if "kernel" in table:
        quoted = {line(name, 0).removesuffix(" = 0"): term for name, term in table["kernel"].items()}
        nested = {f"{header}.kernel.{name}": term for name, term in quoted.items()}
    own = [line(k, v) for k, v in table.items() if k not in nested and k != "kernel" and v != {}]
    return "\n".join([f"[{header}]"] * bool(header) + own + [""] + [_toml(v, k) for k, v in nested.items()])


@dataclass(frozen=True)
class Config:
    """A kernel composition with its priors and fit options. Get one from `load` or `from_dict`."""

    _settings: Settings

    @classmethod
    def load(cls, source: "str | os.PathLike[str] | Config") -> "Config":
        """A preset by its name, or a TOML file."""
        if isinstance(source, Config):
            return source
        presets = {path.stem: path for path in sorted(_PRESETS.glob("*.toml"))}
        allowed = f"a preset ({', '.join(presets)}), a TOML file or a gpts.Config"
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"config must be {allowed}, not {type(source).__name__}")
        try:
            content = Path(presets.get(source, source) if isinstance(source, str) else source).read_bytes()
            encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
            return cls.from_dict(tomllib.loads(content.decode(encoding, errors="replace")))
        except OSError as error:
            raise InputError(f"config '{source}': {error.strerror}; give {allowed}") from None
        except ValueError as error:
            raise InputError(f"config '{source}': {error}") from None

    @classmethod
    def from_dict(cls, table: dict[str, Any]) -> Self:
        """A config from what a TOML file would hold."""
        if isinstance(version := table.get("format", FORMAT), int) and version > FORMAT:
            raise InputError(f"its format is {version}, and this gpts reads up to {FORMAT}: upgrade gpts")
        sections = [DEFAULT, *BANDS]
        rules = {"format": _number(1, FORMAT, whole=True)} | dict.fromkeys(["fit", *sections], _TABLE)
        _checked(table, rules, "", [] if table.keys() >= BANDS.keys() else [DEFAULT])
        models = {name: _model(table[name], f"{name}.") for name in sections if name in table}
        return cls(_with_options(Settings(models), table.get("fit", {}), "fit."))

    def to_dict(self) -> dict[str, Any]:
        """Every setting, in the form that `from_dict` takes."""
        settings = self._settings
        fit = {key: getattr(settings if hasattr(settings, key) else settings.search, key) for key in _FIT}
        fit |= {"powers": list(settings.powers), "regressor": _prior_table(settings.regressor)}
        head = {"format": FORMAT, "fit": {key: value for key, value in fit.items() if value is not None}}
        return head | {name: _model_table(model) for name, model in settings.models.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the config as TOML, atomically."""
        with replacing(path) as temporary:
            temporary.write_text(str(self), encoding="utf-8")

    def priors(self) -> pd.DataFrame:
        """A row for each prior: ``nu`` and ``lambda`` (its loc and scale), its median and 95th percentile."""
        rows = [
            (section, *key, *(prior or (math.nan, math.nan)))
            for section, model in self._settings.models.items()
            for key, prior in model.priors().items()
        ]
        table = pd.DataFrame(rows, columns=["section", "term", "hyperparameter", "nu", "lambda"])
        upper = table["nu"] + NormalDist().inv_cdf(0.95) * table["lambda"]
        return table.assign(median=np.exp(table["nu"]), p95=np.exp(upper))

    def __str__(self) -> str:
        return _toml(self.to_dict())

    def __repr__(self) -> str:
        return f"<gpts.Config with the sections {', '.join(self._settings.models)}>"

    def _override(self, **options: Any) -> Self:
        given = {key: getattr(value, "item", lambda v=value: v)() for key, value in options.items()}
        return type(self)(
            _with_options(self._settings, {k: v for k, v in given.items() if v is not None}, "")
        )

    def build(
        self, y: Tensor, *, steps_per_year: float, season_length: Sequence[float] | None = None
    ) -> TimeSeriesGP:
        """This config's GP for standardised series ``y`` (B, n) on a regular grid.

        ``season_length`` lists the periods in steps; the default is a year. The inputs are time, in the
        config's unit, and time as a share of the span; `TimeSeriesGP.future_inputs` continues them.
        """
        if not 0 < steps_per_year < math.inf:
            raise InputError(f"steps_per_year must be positive, such as 12 for months, not {steps_per_year}")
        spec = self._settings.model(steps_per_year)
        step = 1 / (steps_per_year * spec.unit)
        periods = [
            p for p in ([steps_per_year] if season_length is None else sorted(season_length)) if p >= 2
        ]
        terms = spec.terms({rank: (f"{p:g}", p * step) for rank, p in enumerate(periods, 1)}, y.shape[:-1])
        kernel = AdditiveKernel(*(term.kernel for term in terms))
        steps = torch.arange(y.shape[-1], dtype=y.dtype, device=y.device)
        x = torch.stack(time_inputs(steps, step, y.shape[-1]), dim=-1)
        return TimeSeriesGP(x, y, kernel, noise_prior=prior_module(spec.noise))
