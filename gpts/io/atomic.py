"""Replace a file all at once, so that a failed or interrupted run leaves the earlier one whole."""

import errno
import logging
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from gpts.errors import InputError

PathLike = str | os.PathLike[str]

log = logging.getLogger("gpts")

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_unfinished: set[Path] = set()


def is_stream(path: PathLike) -> bool:
    """Whether `path` is a device or a pipe, which is written to and never replaced."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def check_writable(path: PathLike) -> None:
    """Raise an InputError now if `replacing(path)` could not write later. Leaves nothing behind."""
    target = _target(path)
    if not is_stream(target):
        _create_beside(target, path).unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block ends without an exception.

    The temporary name ends as the target's does, for writers that choose a format by suffix. A symbolic
    link is followed, and an earlier file's permissions are kept.
    """
    target = _target(path)
    if is_stream(target):
        with needing_room(path):
            yield target
        return
    temporary = _create_beside(target, path)
    _unfinished.add(temporary)
    try:
        with suppress(OSError):  # no earlier file, or a file system without permissions
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        with needing_room(path):
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
        _unfinished.discard(temporary)


def discard_unfinished() -> None:
    """Remove the temporary files of `replacing`, for a process that ends without unwinding."""
    for temporary in list(_unfinished):
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def needing_room(path: PathLike) -> Iterator[None]:
    """Give the error of a full disk this path, which a failed write does not tell."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.errno not in _NO_ROOM:
            raise
        advice = f"{os.strerror(error.errno)}: make room, and try again"
        raise OSError(error.errno, advice, os.fspath(path)) from error


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Take turns with other processes that read this file in order to replace it.

    The lock is a hidden file beside it, which stays: removing it could let two processes in at once.
    """
    target = _target(path)
    if is_stream(target):
        yield
        return
    lock = filelock.FileLock(target.with_name(f".{target.name[-200:]}.lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        log.info("%s: waiting for another update to end", path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _target(path: PathLike) -> Path:
    if not os.fspath(path):
        raise InputError("the name of the output file is empty")
    expanded = os.path.expanduser(path)
    target = Path(expanded if is_stream(expanded) else os.path.realpath(expanded))
    if os.path.isdir(target) or expanded.endswith(os.sep):
        raise InputError(f"cannot write {path}: it is a folder; give the name of a file")
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: the file is read-only")
    return target


def _create_beside(target: Path, shown: PathLike) -> Path:
    # Not tempfile.mkstemp: its files are private, whatever the umask says.
    temporary = target.with_name(f".{secrets.token_hex(6)}.{target.name[-40:]}")
    try:
        with suppress(FileNotFoundError):
            target.stat()  # refuses a name that is too long, or a loop of links
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {shown}: {error.strerror}") from error
    return temporary
