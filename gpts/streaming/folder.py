"""The work folder of a stream: what is done, what it was done for, and who is at work in it."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from gpts.data.notes import warn
from gpts.errors import InputError
from gpts.io import write
from gpts.io.atomic import replacing
from gpts.streaming.parts import Result

_RECORD, _LOCK = "gpts-run.json", "gpts-run.lock"
_INPUTS = ("rows.arrows", "future.arrows")
# The only names that are ever deleted. The prefix is that of an atomic write that was cut short.
_OURS = re.compile(
    r"(\.[0-9a-f]{12}\.)?gpts-(run\.json|\d{6,}-((rows|future)\.arrows|done\.json|[a-z]+\.parquet)"
    r"|whole-[a-z]+(\.[a-z0-9]+)*)"
)


def _save(path: Path, content: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content))


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """What has changed that bears on the parts that are done."""
    changed = [name for name in {**now, **before} if now.get(name) != before.get(name)]
    if before.get("duplicates") == "error" and not before.get("aggregate"):  # so those parts have none
        return [name for name in changed if name != "duplicates"]
    return changed


class Folder:
    """A locked work folder. Get one from `claim`."""

    def __init__(self, path: Path, created: bool) -> None:
        self.path = path
        self.record: dict[str, Any] = {"created": created}
        self.finished = False

    def resume(self, identity: Mapping[str, Any], restart: bool) -> list[str] | None:
        """The bounds of the parts that an earlier run of the same job left here; None after making room."""
        identity, earlier = json.loads(json.dumps(identity)), self._earlier(restart)
        self.record = {"created": self.record["created"] or earlier.get("created"), "identity": identity}
        if "identity" in earlier and self.has_results() and not restart:
            if changed := _differences(earlier["identity"], identity):
                raise InputError(
                    f"{self.path} holds a stopped run that differs in its {', '.join(changed)}: "
                    "run it as it was, or add --restart to discard it"
                )
            self.record |= {name: earlier[name] for name in ("bounds", "inputs") if name in earlier}
        # The record goes first, so that a kill from here on leaves nothing that passes for done.
        _save(self.path / _RECORD, self.record)
        self.delete(leftovers_only="bounds" in self.record)
        return self.record.get("bounds")

    def _earlier(self, restart: bool) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / _RECORD).read_text()))
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError):
            if restart:
                return {}
            raise InputError(f"{self.path / _RECORD} is damaged: add --restart to start over") from None

    def file(self, number: int, name: str) -> Path:
        return self.path / f"gpts-{number:06}-{name}"

    def _checksums(self, number: int, names: Iterable[str]) -> dict[str, str]:
        return {name: _checksum(path) for name in names if (path := self.file(number, name)).exists()}

    def mark_split(self, bounds: list[str], numbers: Iterable[int]) -> None:
        inputs = {str(number): self._checksums(number, _INPUTS) for number in numbers}
        self.record |= {"bounds": bounds, "inputs": self.record.get("inputs", {}) | inputs}
        _save(self.path / _RECORD, self.record)

    def has_rows(self, number: int) -> bool:
        """Whether a part's rows are here as they were split."""
        return self._checksums(number, _INPUTS) == self.record.get("inputs", {}).get(str(number))

    def drop_rows(self, number: int) -> None:
        for name in _INPUTS:
            self.file(number, name).unlink(missing_ok=True)

    def is_done(self, number: int) -> bool:
        """Whether a part's results are here as they were written. A damaged part is reported, and undone."""
        path = record = self.file(number, "done.json")
        if not record.exists():
            return False
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            done = json.loads(record.read_text())
            found = self._checksums(number, done["checksums"])
            wrong = [name for name, own in done["checksums"].items() if found.get(name) != own]
            if found and not wrong and isinstance(done["troubles"], dict):
                return True
            path = self.file(number, wrong[0])
        warn(f"{path} is damaged, so its part is computed again")
        record.unlink()
        return False

    def keep(self, result: Result) -> None:
        tables = {f"{name}.parquet": table for name, table in result.tables.items()}
        for name, table in tables.items():
            write(table, self.file(result.number, name))
        done = {"troubles": result.troubles, "checksums": self._checksums(result.number, tables)}
        _save(self.file(result.number, "done.json"), done)
        self.drop_rows(result.number)

    def troubles(self, number: int) -> dict[str, list[str]]:
        return json.loads(self.file(number, "done.json").read_text())["troubles"]

    def staging(self, table: str, target: str) -> Path:
        """Where to put a table together, in the format that the target's name asks for."""
        ending = re.search(r"(\.(csv|tsv|txt|parquet|pq))?(\.(gz|bz2|xz|zst|zip))?$", target.lower())
        return self.path / f"gpts-whole-{table}{ending[0] if ending else ''}"

    def delete(self, leftovers_only: bool) -> None:
        for name in os.listdir(self.path):
            if _OURS.fullmatch(name) and name != _RECORD and (name[0] == "." or not leftovers_only):
                (self.path / name).unlink()

    def has_results(self) -> bool:
        return any(self.path.glob("gpts-*-done.json"))


@contextmanager
def claim(path: Path) -> Iterator[Folder]:
    """Lock the folder, making it if need be. It is tidied away unless it holds results to resume from."""
    try:
        path.mkdir()
        created = True
    except FileExistsError:
        created = False
    except OSError as error:
        raise InputError(f"cannot make the work folder {path}: {error.strerror}") from error
    if not (created or _is_usable(path)):
        raise InputError(f"{path} exists and is not a work folder of gpts: name another with --work-dir")
    lock = filelock.FileLock(path / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is at work in {path}: wait for it, or stop it") from None
    folder, spent = Folder(path, created), False
    try:
        yield folder
    finally:
        try:
            # Without an identity the run never got as far as looking at what an earlier one left.
            spent = folder.finished or ("identity" in folder.record and not folder.has_results())
            if spent:
                (path / _RECORD).unlink(missing_ok=True)
                folder.delete(leftovers_only=False)
        finally:
            if spent or not (path / _RECORD).exists():
                with suppress(OSError):  # Windows keeps an open file
                    (path / _LOCK).unlink()
            lock.release()
        if folder.record["created"]:
            with suppress(OSError):  # results, or a file of the user's, are still in it
                path.rmdir()


def _is_usable(path: Path) -> bool:
    if not path.is_dir():
        return False
    names = os.listdir(path)
    return not names or _RECORD in names or _LOCK in names
