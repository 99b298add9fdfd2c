"""The saved model: a zip of `model.json` and NumPy arrays, with no pickle.

The zip's checksums reveal damage. A later format must add a step to `load` that brings the earlier one
up to date; the tests keep a file of every format.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpts import __version__
from gpts.config import Config
from gpts.data import Panel
from gpts.data.atomic import replacing
from gpts.errors import InputError
from gpts.inference.fitted import Fit
from gpts.inference.plan import Window

FORMAT = 1
_INDEX = "model.json"


class Saved(NamedTuple):
    config: Config
    options: dict[str, Any]  # the Forecaster's arguments that are not in the config or the panel
    frame_kind: str
    panel: Panel
    window: Window
    fit: Fit


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    panel, panel_arrays = saved.panel.to_arrays()
    index = {"format": FORMAT, "written_by": f"gpts {__version__}", "config": saved.config.to_dict()}
    index |= {"options": saved.options, "frame_kind": saved.frame_kind, "panel": panel}
    groups = {"panel": panel_arrays, "window": vars(saved.window), "fit": saved.fit.arrays()}
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
    ):
        file.writestr(_INDEX, json.dumps(index))
        for group, arrays in groups.items():
            for name, array in arrays.items():
                with file.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def _arrays(file: zipfile.ZipFile, group: str) -> dict[str, np.ndarray]:
    arrays = {}
    for name in file.namelist():
        if name.startswith(f"{group}/"):
            with file.open(name) as member:
                key = name.removeprefix(f"{group}/").removesuffix(".npy")
                arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _restore(file: zipfile.ZipFile, index: Mapping[str, Any]) -> Saved:
    if (name := file.testzip()) is not None:
        raise ValueError(f"the checksum of {name} is wrong")
    panel = Panel.from_arrays(index["panel"], _arrays(file, "panel"))
    window, fit = Window(**_arrays(file, "window")), Fit(**_arrays(file, "fit"))
    sizes = {len(array) for array in (*vars(window).values(), *fit.arrays().values())}
    if sizes != {len(panel)} or panel.offsets[-1] != len(panel.values):
        raise ValueError("its arrays disagree in length")
    return Saved(Config.from_dict(index["config"]), index["options"], index["frame_kind"], panel, window, fit)


def load(path: str | os.PathLike[str]) -> Saved:
    try:
        with zipfile.ZipFile(path) as file:
            index = json.loads(file.read(_INDEX))
            if index["format"] <= FORMAT:
                return _restore(file, index)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path} is cut short, damaged or not a gpts model: {error}") from error
    raise InputError(
        f"{path} has format {index['format']}, newer than this gpts reads ({FORMAT}): upgrade gpts"
    )
