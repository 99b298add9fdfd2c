"""Ctrl-C ends the process within two seconds, wherever it finds it.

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

STATUS = 130
_GRACE_SECONDS = 1.2
_requested = threading.Event()


def install() -> None:
    """Take over SIGINT for the rest of the process, unless it is ignored or someone else has it."""
    in_main = threading.current_thread() is threading.main_thread()
    if in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        ends = socket.socketpair()
        ends[1].setblocking(False)
        signal.set_wakeup_fd(ends[1].fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGINT, _handle)
        threading.Thread(target=_watch, args=ends, name="gpts-watchdog", daemon=True).start()


def exit_if_requested() -> None:
    if _requested.is_set():
        _exit()


def _handle(number: int, frame: FrameType | None) -> None:
    if _requested.is_set():  # a second Ctrl-C must not cut the tidying short
        return
    _requested.set()
    if any(f.f_code.co_filename.startswith("<frozen importlib") for f, _ in traceback.walk_stack(frame)):
        _exit()
    raise KeyboardInterrupt


def _watch(receiver: socket.socket, sender: socket.socket) -> None:
    with receiver, sender:
        while signal.SIGINT not in receiver.recv(64):
            pass
        time.sleep(_GRACE_SECONDS)
        _exit()


def _exit() -> NoReturn:
    # Below the buffered stream, whose lock the interrupted code may hold.
    with suppress(OSError, ValueError):
        os.write(sys.stderr.fileno(), messages.line("interrupted").encode())
    os._exit(STATUS)
