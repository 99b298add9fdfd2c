"""Ctrl-C or SIGTERM ends the process within two seconds, wherever it finds it.

Ordinarily it raises KeyboardInterrupt, so that temporary files are removed on the way out. An import is not
unwound, since torch's may swallow the exception or abort. A watchdog covers long calls into compiled code,
during which Python runs no handler. Outputs are replaced atomically, so even that exit leaves them whole.
"""

import os
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from types import FrameType
from typing import NoReturn

from gpts.cli import messages

_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_GRACE_SECONDS = 1.2
_received: list[int] = []


def install() -> None:
    """Take over both signals for the rest of the process, but not one that is ignored or someone else's."""
    free = [number for number, default in _DEFAULTS.items() if signal.getsignal(number) is default]
    if free and threading.current_thread() is threading.main_thread():
        ends = socket.socketpair()
        ends[1].setblocking(False)
        signal.set_wakeup_fd(ends[1].fileno(), warn_on_full_buffer=False)
        for number in free:
            signal.signal(number, _handle)
        threading.Thread(target=_watch, args=(*ends, free), name="gpts-watchdog", daemon=True).start()


def status() -> int:
    """As a shell reports death by the signal."""
    return 128 + (_received[0] if _received else signal.SIGINT)


def exit_if_requested() -> None:
    if _received:
        _exit()


def _handle(number: int, frame: FrameType | None) -> None:
    if _received:  # a second Ctrl-C must not cut the tidying short
        return
    _received.append(number)
    if any(f.f_code.co_filename.startswith("<frozen importlib") for f, _ in traceback.walk_stack(frame)):
        _exit()
    raise KeyboardInterrupt


def _watch(receiver: socket.socket, sender: socket.socket, numbers: list[int]) -> None:
    with receiver, sender:
        while not (seen := [number for number in receiver.recv(64) if number in numbers]):
            pass
        time.sleep(_GRACE_SECONDS)
        _received.extend(seen)
        _exit()


def _exit() -> NoReturn:
    with suppress(KeyError, AttributeError):  # nothing has been written until it is fully imported
        sys.modules["gpts.io.atomic"].discard_unfinished()
    # Below the buffered stream, whose lock the interrupted code may hold.
    with suppress(OSError, ValueError):
        os.write(sys.stderr.fileno(), messages.line("interrupted").encode())
    os._exit(status())
