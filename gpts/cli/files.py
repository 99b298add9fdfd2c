"""The command's files: checked before any work, read by its flags, and written."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gpts.cli import options
from gpts.data import Panel
from gpts.data.keys import Key
from gpts.data.notes import flag, warn
from gpts.errors import InputError, require
from gpts.io import atomic, check_writable, read, read_keyed, writer
from gpts.io.holidays import is_path
from gpts.io.source import local_path

_INPUTS = ("file", "model", "future", "train", "config", "holidays")
_OUTPUTS = ("output", "summary", "components", "anomalies", "plot", "save_model")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
KEYED = ("id_col", "time_col", "sep", "decimal", "encoding", "dayfirst", "sheet", "na_values")
VALUED = ("target_col", "layout")  # the reader's flags that apply to series alone
_ROWS_AT_ONCE = 200_000  # so that no call into Arrow keeps Ctrl-C waiting


def _given(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def warn_unused(args: Namespace, names: Sequence[str], reason: str) -> None:
    if given := [flag(name) for name in _given(args, tuple(names))]:
        warn(f"{', '.join(given)} {'have' if given[1:] else 'has'} no effect {reason}")


def _real(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _same(one: Path, other: Path) -> bool:
    return one == other or (os.path.exists(one) and os.path.exists(other) and one.samefile(other))


def check_paths(args: Namespace) -> None:
    """Refuse an absent input, and an output that cannot be written or would spoil another file."""
    inputs, outputs = _given(args, _INPUTS), _given(args, _OUTPUTS)
    if not os.path.isfile(inputs.get("config", "")):  # a preset's name
        inputs.pop("config", None)
    if not is_path(inputs.get("holidays", "")):
        inputs.pop("holidays", None)
    if list(inputs.values()).count("-") > 1:
        raise InputError("only one file can come from standard input")
    for source in inputs.values():
        if (path := local_path(source)) and not os.path.exists(path):
            raise InputError(f"{source}: there is no such file")
    if args.command == "update":  # the one input that is meant to be replaced
        outputs.setdefault("output", inputs.pop("model"))
    for name, target in outputs.items():
        _check_target(args.command, name, target)

    taken = {f"the input {source}": _real(source) for source in inputs.values() if source != "-"}
    for name, target in (outputs | _given(args, ("work_dir",))).items():
        if target == "-" or atomic.is_stream(target):
            continue
        for owner, path in taken.items():
            if _same(_real(target), path):
                raise InputError(f"{flag(name)} {target} is the same file as {owner}: choose another name")
            if _real(target).is_relative_to(path):
                raise InputError(f"{flag(name)} {target} is inside {owner}: choose a place outside it")
            if name == "work_dir" and path.is_relative_to(_real(target)):
                raise InputError(f"--work-dir {target} holds {owner}: choose a folder of its own")
        taken[f"{flag(name)} {target}"] = _real(target)


def _check_target(command: str, name: str, target: str) -> None:
    if target == "-" and (name != "output" or command not in ("forecast", "predict", "evaluate", "dataset")):
        raise InputError(f"{flag(name)} needs the name of a file here, not standard output")
    if name not in ("plot", "save_model") and command not in ("update", "learn-priors"):
        return check_writable(target)
    atomic.check_writable(target)
    if name == "plot":
        if Path(target).suffix.lower() not in _PICTURES:
            raise InputError(f"cannot write {target}: the name must end in one of {', '.join(_PICTURES)}")
        require("matplotlib", "plot")


def reader_options(args: Namespace) -> dict[str, Any]:
    return _given(args, (*KEYED, *VALUED)) | (options.columns(args) if "lags" in args else {})


def read_series(source: str, args: Namespace, **more: Any) -> pd.DataFrame:
    return read(source, **reader_options(args) | more)


def read_for(source: str, args: Namespace, panel: Panel, *, past: bool) -> pd.DataFrame:
    """More rows for a fitted model. Those that become its ``past`` have the columns of its lags too."""
    names = list(dict.fromkeys(panel.layout.sources if past else panel.layout.regressors))
    categorical = [name for name in categorical_of(panel) if name in names]
    country = panel.holidays.column if past and panel.holidays else None
    country = None if country in panel.layout.id_names else country
    more: dict[str, Any] = {"regressors": names, "categorical": categorical, "country_col": country}
    frame = read_series(source, args, **more | _id_columns(args, panel))
    return as_fitted(frame, panel)


def _id_columns(args: Namespace, panel: Panel) -> dict[str, Any]:
    """A model's several id columns are all read, though in this file some may imply the others."""
    return {} if isinstance(panel.id_col, str) or args.id_col else {"id_col": panel.id_col}


def read_future(args: Namespace, panel: Panel) -> pd.DataFrame:
    return as_fitted(read_beside(args.future, args, categorical_of(panel), **_id_columns(args, panel)), panel)


def categorical_of(panel: Panel) -> list[str]:
    return [name for name, own in zip(panel.layout.sources, panel.categories, strict=True) if own is not None]


def read_beside(source: str, args: Namespace, categorical: Sequence[str] = (), **more: Any) -> pd.DataFrame:
    """Future regressors or forecasts, whose ids and times may be named as in the data, or plainly."""
    given: dict[str, Any] = _given(args, KEYED) | {"categorical": categorical} | more
    plain = {name: value for name, value in given.items() if name not in ("id_col", "time_col")}
    try:
        return read_keyed(source, **given)
    except InputError as error:
        if source == "-" or plain == given or "there is no column" not in str(error):
            raise
    return read_keyed(source, **plain)


def as_fitted(frame: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """A file's frame with the column names and the ids of a model, which Python may have saved."""
    names = {"ds": panel.time_col, "y": panel.target_col}
    if "unique_id" not in frame:
        return frame.rename(columns=names)
    codes, texts = pd.factorize(frame["unique_id"])
    known = dict(zip(panel.ids.astype(str), panel.ids, strict=True))
    ids = [known[text] if text in known else _id_like(text, panel.ids[0]) for text in texts]
    columns = panel.layout.id_columns(pd.Index(ids, tupleize_cols=False), codes)
    return frame.drop(columns="unique_id").rename(columns=names).assign(**columns)


def _id_like(text: str, example: Any) -> Any:
    """A new series' id, of the same type as another's."""
    if not isinstance(example, Key):
        return int(text) if pd.api.types.is_integer(example) and text.isdecimal() else text
    if len(parts := text.split("/")) != len(example.parts):
        raise InputError(
            f"the new id {text!r} does not split at its slashes into {len(example.parts)} columns"
        )
    return Key(tuple(map(_id_like, parts, example.parts)))


def write_table(table: pd.DataFrame, target: str | None, raw_ids: bool = False) -> None:
    with writer(target, raw_ids=raw_ids) as out:
        for start in range(0, max(len(table), 1), _ROWS_AT_ONCE):
            out.write(table.iloc[start : start + _ROWS_AT_ONCE])


def show_table(table: pd.DataFrame, target: str | None = None, raw_ids: bool = False) -> None:
    """`write_table`, but in aligned columns for a person at a terminal."""
    if target is None and sys.stdout.isatty():
        print(table.to_string(index=False, float_format="{:.3f}".format, na_rep=""))
    else:
        write_table(table, target, raw_ids)


def write_picture(figure: Any, target: str) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(target).suffix[1:].lower())
    with atomic.replacing(target) as temporary:
        temporary.write_bytes(picture.getvalue())
