"""The layout of a config file: what each key may hold, and the way from a table to `Settings` and back."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import tomli_w

from gpts.errors import InputError
from gpts.gp.spec import KERNEL_TYPES, ModelSpec, PriorSpec, TermSpec
from gpts.inference.objective import Search
from gpts.inference.optimisers import OPTIMISERS
from gpts.method.features import OF_EXPERT, OF_ROW
from gpts.method.rule import CALIBRATED, Rule
from gpts.method.settings import BANDS, DEFAULT, FULL, MAX_DENSE_WINDOW, MAX_WINDOW, Section, Settings
from gpts.method.tails import Tails
from gpts.method.transforms import TRANSFORMS, Power
from gpts.method.views import MAX_POINTS, ViewSpec

#: Later formats only add keys, so a config is written in the first format that has all of its own.
FORMAT = 5
_ADDED_IN = {
    **dict.fromkeys(("search_window", "fill_for_search", "reach", "spells", "find_periods", "min_step"), 2),
    **dict.fromkeys(("views", "period", "only_in", "weights", "calibration"), 2),
    **dict.fromkeys(("find_dates", "shapes", "bounds", "settle"), 3),
    "gap_budget": 4,
    "keep_curvature": 5,
}
_UNITS = {"year": 1.0, "week": 7 / 365.25, "day": 1 / 365.25}

Check = tuple[Callable[[Any], bool], str]


def _number(low: float, high: float, *, whole: bool = False) -> Check:
    kinds = int if whole else int | float
    words = f"a {'whole ' * whole}number from {low:,} to {high:,}"
    return lambda x: isinstance(x, kinds) and not isinstance(x, bool) and low <= x <= high, words


def _one_of(choices: Collection[str]) -> Check:
    return lambda x: isinstance(x, str) and x in choices, f"one of {', '.join(map(repr, choices))}"


def _list_of(rule: Check, first: Any = None) -> Check:
    def holds(x: Any) -> bool:
        listed = isinstance(x, list) and len(x) > 0 and all(map(rule[0], x)) and len(set(x)) == len(x)
        return listed and first in (None, x[0])

    return (
        holds,
        f"a list{f' that starts with {first}' * (first is not None)} without repeats, each {rule[1]}",
    )


def _range(low: float) -> Check:
    return (
        lambda x: _list_of(_number(low, math.inf))[0](x) and len(x) == 2 and x[0] < x[1],
        "two rising numbers, such as [0, 3] or [3, inf]",
    )


_BOOLEAN: Check = (lambda x: isinstance(x, bool), "true or false")
_NAMES = _list_of((lambda x: isinstance(x, str), "a name"))
_TABLE: Check = (lambda x: isinstance(x, dict), "a table")
_PRIOR: Check = (lambda x: x == "none" or isinstance(x, dict), '{ loc = ..., scale = ... } or "none"')
_FIT = {
    "optimizer": _one_of(OPTIMISERS),
    "tolerance": _number(1e-12, 1),
    "max_evaluations": _number(2, 100_000, whole=True),
    "keep_curvature": _BOOLEAN,
    "window": _number(2, MAX_WINDOW, whole=True),
    "dense_window": _number(2, MAX_DENSE_WINDOW, whole=True),
    "gap_budget": _number(32, MAX_DENSE_WINDOW, whole=True),
    "fill_for_search": _BOOLEAN,
    "reach": _number(2, 1_000_000, whole=True),
    "min_cycles": _number(0, 100),
    "find_periods": _BOOLEAN,
    "powers": _list_of(_number(0, 1), first=1),
    "nonnegative": _BOOLEAN,
    "zero_share": _number(0.01, 1),
    "event_threshold": _number(2, 1_000),
    "spells": _BOOLEAN,
    "settle": _number(0, MAX_WINDOW, whole=True),
    "regressor": _PRIOR,
    "shapes": _BOOLEAN,
    "find_dates": _BOOLEAN,
    "bounds": _range(-math.inf),
}
_SECTION = {
    "kernel": _TABLE,
    "noise": _PRIOR,
    "unit": _one_of(_UNITS),
    "tails": _TABLE,
    "temper": _number(0, 1_000),
    "log_odds": _number(-50, 50),
    "min_step": _number(0, 1_000),
    "search_window": _number(24, MAX_WINDOW, whole=True),
    "views": _TABLE,
}
_VIEW = {
    "scales": _list_of(_one_of(TRANSFORMS)),
    "points": _number(24, MAX_POINTS, whole=True),
    "cycles": _number(0, 100),
    "min_steps": _number(0, MAX_WINDOW, whole=True),
    "without": _NAMES,
    "per_cycle": _number(0.01, 1_000),
    "min_cycles": _number(0, 100),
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
    table: dict[str, Any], rules: Mapping[str, Check], place: str, required: Sequence[str] = ()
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
        rules |= {"seasons": _list_of(_number(1, 10, whole=True)), "period": _range(0)}
    else:
        rules["component"] = _one_of(["trend", "rest"])
    _checked(table, rules | {"only_in": _NAMES}, place, kind.hyperparameters)
    priors = {name: _prior(table[name], place + name) for name in kind.hyperparameters}
    return TermSpec(
        table["type"],
        priors,
        tuple(table.get("seasons", ())) or None,
        table.get("component"),
        tuple(table.get("period", ())) or None,
        tuple(table.get("only_in", ())),
    )


def _views(table: dict[str, Any], place: str) -> dict[str, ViewSpec]:
    if not all(name.isidentifier() and name.isascii() and name != FULL for name in table):
        raise InputError(
            f"{place}views need names of plain letters, digits and underscores, other than {FULL!r}"
        )
    views = {}
    for name, view in _checked(table, dict.fromkeys(table, _TABLE), f"{place}views.").items():
        given = _checked(view, _VIEW, f"{place}views.{name}.", ["scales", "points"])
        given["without"] = tuple(given.get("without", ()))
        views[name] = ViewSpec(tuple(TRANSFORMS[scale] for scale in given.pop("scales")), **given)
    return views


def _section(table: dict[str, Any], place: str) -> Section:
    given = _checked(table, _SECTION, place, ["kernel", "noise"])
    terms = _checked(given["kernel"], dict.fromkeys(given["kernel"], _TABLE), f"{place}kernel.")
    if not terms or any(name in ("noise", "shift") or name.startswith("regressor") for name in terms):
        raise InputError(f"{place}kernel needs at least one term, and none named noise, shift or regressor")
    kernel = {name: _term(term, f"{place}kernel.{name}.") for name, term in given.pop("kernel").items()}
    model = ModelSpec(kernel, _prior(given.pop("noise"), f"{place}noise"), _UNITS[given.pop("unit", "year")])
    views = given["views"] = _views(given.get("views", {}), place)
    for name, view in views.items():
        if unknown := set(view.without) - kernel.keys():
            raise InputError(
                f"{place}views.{name}.without names {min(unknown)!r}, which is no term of this section"
            )
    given["tails"] = Tails(**_checked(given.get("tails", {}), _TAILS, f"{place}tails."))
    return Section(model, **given)


def _rule(table: dict[str, Any], experts: list[str]) -> Rule | None:
    if not table.keys() & {"weights", "calibration"}:
        return None
    allowed: dict[str, dict[str, Sequence[str]]] = {
        "weights": dict.fromkeys([*OF_EXPERT, *experts], OF_ROW),
        "calibration": dict.fromkeys(CALIBRATED, (*OF_ROW, *experts)),
    }
    parts = {}
    for part, names in allowed.items():
        given = _checked(table.get(part, {}), dict.fromkeys(names, _TABLE), f"{part}.")
        parts[part] = {
            key: _checked(own, dict.fromkeys(names[key], _number(-100, 100)), f"{part}.{key}.")
            for key, own in given.items()
        }
    return Rule(**parts)


def with_options(settings: Settings, options: dict[str, Any], place: str) -> Settings:
    given = _checked(options, _FIT, place)
    search = {item.name: given.pop(item.name) for item in fields(Search) if item.name in given}
    if "powers" in given:
        given["powers"] = tuple(Power(float(power)) for power in given["powers"])
    if "bounds" in given:
        given["bounds"] = tuple(map(float, given["bounds"]))
    if "regressor" in given:
        given["regressor"] = _prior(given["regressor"], f"{place}regressor")
    return replace(settings, search=replace(settings.search, **search), **given)


def read(table: dict[str, Any]) -> Settings:
    """The settings that a file's table states."""
    if isinstance(version := table.get("format", FORMAT), int) and version > FORMAT:
        raise InputError(f"its format is {version}, and this gpts reads up to {FORMAT}: upgrade gpts")
    names = [DEFAULT, *BANDS]
    rules = {"format": _number(1, FORMAT, whole=True)} | dict.fromkeys(
        ["fit", *names, "weights", "calibration"], _TABLE
    )
    _checked(table, rules, "", [] if table.keys() >= BANDS.keys() else [DEFAULT])
    sections = {name: _section(table[name], f"{name}.") for name in names if name in table}
    settings = with_options(Settings(sections), table.get("fit", {}), "fit.")
    # A rule may speak of experts that an edited file no longer has.
    views = {name for section in sections.values() for name in section.views} | {FULL}
    views |= {name.rpartition("_")[0] for name in table.get("weights", {}) if name not in OF_EXPERT}
    experts = [e.name for e in settings.experts] + [
        f"{view}_{scale}" for view in sorted(views) for scale in TRANSFORMS
    ]
    return replace(settings, rule=_rule(table, list(dict.fromkeys(experts))))


def _prior_table(prior: PriorSpec | None) -> Any:
    return "none" if prior is None else prior._asdict()


def _changed(record: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    return {f.name: getattr(record, f.name) for f in fields(record) if getattr(record, f.name) != f.default}


def _section_table(section: Section) -> dict[str, Any]:
    model, kernel, views = section.model, {}, {}
    for name, term in model.kernel.items():
        extras = {
            "seasons": list(term.seasons or ()),
            "period": list(term.period or ()),
            "component": term.component,
            "only_in": list(term.only_in),
        }
        kernel[name] = {"type": term.type} | {key: value for key, value in extras.items() if value}
        kernel[name] |= {key: _prior_table(prior) for key, prior in term.priors.items()}
    for name, view in section.views.items():
        own = _changed(view)
        views[name] = {"scales": [transform.name for transform in own.pop("transforms")], **own}
        views[name] |= {"without": list(view.without)} if view.without else {}
    unit = next(name for name, years in _UNITS.items() if years == model.unit)
    table = {
        "unit": unit,
        "temper": section.temper,
        "log_odds": section.log_odds,
        "tails": _changed(section.tails),
    }
    optional = {"min_step": section.min_step, "search_window": section.search_window, "views": views}
    table |= {key: value for key, value in optional.items() if value}
    return table | {"noise": _prior_table(model.noise), "kernel": kernel}


def write(settings: Settings) -> dict[str, Any]:
    """Every setting, in the form that `read` takes."""
    fit = {key: getattr(settings if hasattr(settings, key) else settings.search, key) for key in _FIT}
    fit |= {
        "powers": [power.power for power in settings.powers],
        "regressor": _prior_table(settings.regressor),
        "bounds": list(settings.bounds or ()),
    }
    fit = {key: value for key, value in fit.items() if value or not (value is None or key in _ADDED_IN)}
    sections = {name: _section_table(section) for name, section in settings.sections.items()}
    table = {"fit": fit, **sections, **(asdict(settings.rule) if settings.rule else {})}
    terms = (term for section in sections.values() for term in section["kernel"].values())
    keys = {key for part in (table, fit, *sections.values(), *terms) for key in part}
    return {"format": max(_ADDED_IN.get(key, 1) for key in keys)} | table


def _line(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return f"{key} = {{ {', '.join(_line(*item) for item in value.items())} }}"
    if isinstance(value, list):
        return f"{key} = [{', '.join(_line('_', item).removeprefix('_ = ') for item in value)}]"
    return tomli_w.dumps({key: value}).strip()


def as_toml(table: Mapping[str, Any]) -> str:
    """TOML with each prior and each view on one line, which tomli_w alone would spread over a table."""
    blocks: dict[str, Mapping[str, Any]] = {"": {"format": table["format"]}}
    for name, part in table.items():
        if name in ("weights", "calibration"):
            blocks |= {f"{name}.{_key(key)}": own for key, own in part.items()} or {name: {}}
        elif name != "format":
            blocks[name] = {
                key: own for key, own in part.items() if key not in ("kernel", "views") and own != {}
            }
            blocks |= {f"{name}.views": part["views"]} if "views" in part else {}
            blocks |= {f"{name}.kernel.{_key(key)}": term for key, term in part.get("kernel", {}).items()}
    texts = (
        "".join(f"{line}\n" for line in [f"[{h}]"] * bool(h) + [_line(*item) for item in b.items()])
        for h, b in blocks.items()
    )
    return "\n".join(texts)


def _key(name: str) -> str:
    return _line(name, 0).removesuffix(" = 0")
