"""The saved model: a zip of `model.json` and NumPy arrays, with no pickle.

The zip's checksums reveal damage. Every array's name is written out here, so that renaming a field elsewhere
cannot change the format. Each format has its reader, and the tests keep a file of every format.
"""

import hashlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from gpts import __version__
from gpts.config import Config, settings_of
from gpts.data import Panel
from gpts.data.frames import is_kind
from gpts.data.layout import Layout
from gpts.engine import records
from gpts.engine.fitted import Effort, Estimate, Fit, View
from gpts.engine.inputs import Inputs
from gpts.errors import InputError
from gpts.io.atomic import replacing
from gpts.io.expanding import MAX_BYTES, MAX_RATIO
from gpts.method.calendar_effects import Terms
from gpts.method.events import Events, Kind
from gpts.method.settings import FULL, OCCURRENCE, Settings
from gpts.method.shapes import Shapes
from gpts.method.windows import Window
from gpts.workflow import checks

Arrays = Mapping[str, np.ndarray]

FORMAT = 3
_INDEX = "model.json"
_METHODS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}  # zipfile expands the others without a bound
_SERIES_BYTES, _ROW_BYTES = 64_000, 64  # well above what a series and a row take, for each column
# The arrays in each folder of the file. A record's fields are these, in this order.
_PANEL = ("offsets", "stamps", "values", "regressors", "positions", "scale", "stride", "anchor", "regular")
_SOURCE = ("source_offsets", "source_stamps", "source_values", "source_regressors")  # if it is aggregated
_WINDOW = ("first", "last", "count", "dropped", "origin", "end", "dense")
_EVENTS = ("series", "kind", "first", "last")
_FIT = ("method", "unit", "simple", "weight")
_EFFORT = ("outcome", "retried", "evaluations")
_VIEW = ("block", "points", "lead", "periods", "regressor_center", "regressor_sd")
_ESTIMATE = ("theta", "center", "sd", "knots", "log_posterior")
_TERMS = ("series", "name", "level", "rest", "sd")
_SHAPES = ("series", "regressor", "value", "column")
_INPUTS = ("relative", "gap", "matters")


class Saved(NamedTuple):
    config: Config
    options: dict[str, Any]  # the Forecaster's arguments that are not in the config or the panel
    frame_kind: str
    panel: Panel
    window: Window
    events: Events
    fit: Fit
    inputs: Inputs


def _named(names: tuple[str, ...], record: Any) -> Arrays:
    return dict(zip(names, vars(record).values(), strict=True))


def _ordered(names: tuple[str, ...], arrays: Arrays) -> list[np.ndarray]:
    return [arrays[name] for name in names]


def _checksum(index: Mapping[str, Any]) -> str:
    """Of the index itself: a program that edits it writes the zip's own checksum anew."""
    content = {name: value for name, value in index.items() if name != "checksum"}
    return hashlib.sha256(json.dumps(json.loads(json.dumps(content)), sort_keys=True).encode()).hexdigest()


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    (panel, panel_arrays), fit, inputs = saved.panel.to_arrays(), saved.fit, saved.inputs
    index = {"format": FORMAT, "written_by": f"gpts {__version__}", "config": saved.config.to_dict()}
    index |= {"options": saved.options, "frame_kind": saved.frame_kind, "panel": panel}
    index |= {"views": list(fit.views), "experts": [expert.name for expert in fit.experts]}
    groups = {
        "panel": {name: panel_arrays[name] for name in _PANEL + _SOURCE * bool(saved.panel.source)},
        "window": _named(_WINDOW, saved.window),
        "events": _named(_EVENTS, saved.events),
        "fit": dict(zip(_FIT, (fit.method, fit.unit, fit.simple, fit.weight), strict=True)),
        "effort": _named(_EFFORT, fit.effort),
        "terms": _named(_TERMS, inputs.terms),
        "shapes": _named(_SHAPES, inputs.shapes),
        "inputs": dict(zip(_INPUTS, (inputs.relative, inputs.gap, inputs.matters), strict=True)),
        **{f"views/{name}": _named(_VIEW, view) for name, view in fit.views.items()},
        **{f"experts/{expert.name}": _named(_ESTIMATE, own) for expert, own in fit.experts.items()},
    }
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
    ):
        file.writestr(_INDEX, json.dumps(index | {"checksum": _checksum(index)}))
        for group, arrays in groups.items():
            for name, array in arrays.items():
                with file.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def _array(member: IO[bytes], size: int) -> np.ndarray:
    """NumPy allocates what the header states, so that is first held against the member's `size`."""
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError("an array is shorter than it says")
    member.seek(0)
    return np.lib.format.read_array(member, allow_pickle=False)


def _arrays(file: zipfile.ZipFile, group: str) -> dict[str, np.ndarray]:
    arrays = {}
    for entry in file.infolist():
        if entry.filename.startswith(f"{group}/"):
            with file.open(entry) as member:
                key = entry.filename.removeprefix(f"{group}/").removesuffix(".npy")
                arrays[key] = _array(member, entry.file_size)
    return arrays


def _content(file: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """A member, of which no more is expanded than the archive's directory states."""
    if (size := file.getinfo(name).file_size) > limit:
        raise ValueError(f"{name} expands to {size:,} bytes, and the limit is {limit:,}")
    with file.open(name) as member:
        return member.read(size)


def _check_size(file: zipfile.ZipFile, index: Mapping[str, Any], packed: int) -> None:
    """Refuse what expands further than its series and rows explain. Constant data compresses without end,
    so a ratio alone would refuse real models."""
    series = rows = 0
    for name in {"panel/offsets.npy", "panel/source_offsets.npy"}.intersection(file.namelist()):
        content = _content(file, name, 8 * file.getinfo(_INDEX).file_size)  # which lists every id
        offsets = _array(io.BytesIO(content), len(content))
        series, rows = len(offsets), rows + int(offsets[-1])
    layout, categories = Layout.unpack(index["panel"]["layout"]), index["panel"].get("categories", ())
    columns = 1 + len(layout.regressor_names) + sum(len(own or ()) for own in categories)
    limit = max(columns * (_SERIES_BYTES * series + _ROW_BYTES * rows), MAX_RATIO * packed)
    if (size := sum(entry.file_size for entry in file.infolist())) > limit + file.getinfo(_INDEX).file_size:
        raise ValueError(f"it expands to {size:,} bytes, and the limit for its series and rows is {limit:,}")


def _read_format_1(file: zipfile.ZipFile, index: Mapping[str, Any], settings: Settings) -> tuple[Events, Fit]:
    """It had the full view alone, its experts side by side in each array with the hurdle model's last, and a
    column for each event."""
    old, experts = _arrays(file, "fit"), {}
    count = len(old["method"])
    for m, expert in enumerate([*settings.full_experts, OCCURRENCE]):
        theta, center, sd, log_posterior = (
            own[:, m] for own in _ordered(("theta", "center", "scale", "log_posterior"), old)
        )
        experts[expert] = Estimate(theta, center, sd, np.empty((count, 0)), log_posterior)
    view = View(
        np.ones(count),
        old["span"],
        np.zeros(count),
        *_ordered(("periods", "regressor_center", "regressor_scale"), old),
    )
    effort = Effort(*_ordered(("outcome", "retried", "evaluations"), old))
    fit = Fit(old["method"], old["unit"], old["simple"], old["weight"][:, :-1], effort, {FULL: view}, experts)

    positions = np.column_stack([old["outliers"], old["shift"]])
    series, column = np.nonzero(~np.isnan(positions))
    first, is_shift = positions[series, column], column == positions.shape[1] - 1
    kind = np.where(is_shift, Kind.SHIFT, Kind.OUTLIER).astype(np.int8)
    return Events(series, kind, first, np.where(is_shift, np.inf, first)), fit


def _read_format_2(file: zipfile.ZipFile, index: Mapping[str, Any], settings: Settings) -> tuple[Events, Fit]:
    known = {expert.name: expert for expert in [*settings.experts, OCCURRENCE]}
    views = {name: View(*_ordered(_VIEW, _arrays(file, f"views/{name}"))) for name in index["views"]}
    experts = {
        known[name]: Estimate(*_ordered(_ESTIMATE, _arrays(file, f"experts/{name}")))
        for name in index["experts"]
    }
    method, unit, simple, weight = _ordered(_FIT, _arrays(file, "fit"))
    fit = Fit(
        method, unit, simple, weight, Effort(*_ordered(_EFFORT, _arrays(file, "effort"))), views, experts
    )
    return Events(*_ordered(_EVENTS, _arrays(file, "events"))), fit


def _read_inputs(file: zipfile.ZipFile) -> Inputs:
    """What format 3 adds."""
    terms, shapes = (
        Terms(*_ordered(_TERMS, _arrays(file, "terms"))),
        Shapes(*_ordered(_SHAPES, _arrays(file, "shapes"))),
    )
    return Inputs(terms, shapes, *_ordered(_INPUTS, _arrays(file, "inputs")))


_READERS = {1: _read_format_1, 2: _read_format_2, 3: _read_format_2}


def _restore(file: zipfile.ZipFile, index: Mapping[str, Any]) -> Saved:
    if (name := file.testzip()) is not None:
        raise ValueError(f"the checksum of {name} is wrong")
    if "checksum" in index and index["checksum"] != _checksum(index):
        raise ValueError(f"{_INDEX} has been edited")
    if set(index["options"]) - {"season_length", "strict"} or not is_kind(index["frame_kind"]):
        raise ValueError(f"{_INDEX} has an unknown option or kind of frame")
    checks.season_lengths(index["options"].get("season_length"))
    config, panel = (
        Config.from_dict(index["config"]),
        Panel.from_arrays(index["panel"], _arrays(file, "panel")),
    )
    window = Window(*_ordered(_WINDOW, _arrays(file, "window")))
    events, fit = _READERS[index["format"]](file, index, settings_of(config))
    inputs = (
        _read_inputs(file) if index["format"] >= 3 else Inputs.none(len(panel), panel.regressors.shape[1])
    )
    lengths = (
        records.lengths(window)
        | records.lengths(fit)
        | {len(inputs.relative), len(inputs.gap), len(inputs.matters)}
    )
    if (
        lengths != {len(panel)}
        or len(panel.offsets) != len(panel) + 1
        or panel.offsets[-1] != len(panel.values)
    ):
        raise ValueError("its arrays disagree in length")
    return Saved(config, index["options"], index["frame_kind"], panel, window, events, fit, inputs)


def load(path: str | os.PathLike[str]) -> Saved:
    try:
        with zipfile.ZipFile(path) as file:
            if {entry.compress_type for entry in file.infolist()} - _METHODS:
                raise ValueError("it is not compressed with deflate")
            packed = os.path.getsize(path)
            index = json.loads(_content(file, _INDEX, max(MAX_BYTES, MAX_RATIO * packed)))
            if index["format"] <= FORMAT:
                _check_size(file, index, packed)
                return _restore(file, index)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        AttributeError,
        ArithmeticError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path} is cut short, damaged or not a gpts model: {error}") from error
    raise InputError(
        f"{path} has format {index['format']}, newer than this gpts reads ({FORMAT}): upgrade gpts"
    )
