"""The process behind a relay. It leaves when it is idle, out of date, or of no more use to anyone."""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import psutil
from flwr.app import Context, Message

from fl_energy.runtime.flower_internals import context_from, message_bytes, message_from

Answer = Callable[[Message, Context], Message]
Stamp = tuple[int, ...] | None

_SECONDS_BETWEEN_LOOKS = 0.5


def stamp_of(file: str | Path) -> Stamp:
    """It changes with the file, even if that keeps its size and is given its old date."""
    try:
        status = Path(file).stat()
    except OSError:
        return None
    return status.st_ctime_ns, status.st_ino, status.st_size


class LoadedCode:
    """The files of all modules in this process: ours, the libraries', the plug-ins' and whatever those import."""

    def __init__(self, began_ns: int) -> None:
        self._stamps: dict[str, Stamp] = {}
        self._began = began_ns
        self._doubtful = False

    def note(self, *others: str) -> None:
        files = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
        for file in {file for file in (*files, *others) if isinstance(file, str)} - self._stamps.keys():
            stamp = self._stamps[file] = stamp_of(file)
            # It was written while this process ran, and perhaps after it was read.
            self._doubtful |= stamp is not None and self._began <= stamp[0] <= time.time_ns()

    def has_changed(self) -> bool:
        return self._doubtful or any(stamp_of(file) != stamp for file, stamp in self._stamps.items())


class Worker:
    def __init__(self) -> None:
        """The relay that starts it gives a listening socket, its node's process, the longest idling and the time."""
        descriptor, node, idle, began_ns = sys.argv[1:]
        self.code = LoadedCode(int(began_ns))
        self._listener = socket.socket(fileno=int(descriptor))
        self._listener.set_inheritable(False)
        self._listener.settimeout(float(idle))
        self._address = Path(self._listener.getsockname())
        self._own_socket = stamp_of(self._address)
        self._node = int(node)
        self._relay: int | None = None
        self._circumstances: str | None = None

    def serve(self, answer: Answer) -> None:
        threading.Thread(target=self._watch, daemon=True).start()
        with suppress(TimeoutError, EOFError, ConnectionError, KeyboardInterrupt):
            while self._serve_one(answer):
                pass
        self._leave()

    def _serve_one(self, answer: Answer) -> bool:
        with Connection(self._listener.accept()[0].detach()) as line:
            relay, circumstances = json.loads(line.recv_bytes())
            if self._circumstances and (circumstances != self._circumstances or self.code.has_changed()):
                # Before hanging up, after which the relay puts a new socket there.
                self._remove_socket()
                return False
            self._relay, self._circumstances = relay, circumstances
            line.send_bytes(b"ready")
            context, message = context_from(line.recv_bytes()), message_from(line.recv_bytes())
            reply = message_bytes(answer(message, context))
            self.code.note()
            self._relay = None
            line.send_bytes(reply)
        return True

    def _watch(self) -> None:
        """Work that nobody waits for would hold up the next message. All that must last is on disk."""
        while _is_alive(self._node) and ((relay := self._relay) is None or _is_alive(relay) or relay != self._relay):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        self._leave()

    def _remove_socket(self) -> None:
        if stamp_of(self._address) == self._own_socket:
            self._address.unlink(missing_ok=True)

    def _leave(self) -> None:
        """At once, whatever threads a plug-in has started."""
        with suppress(OSError):
            self._remove_socket()
            sys.stdout.flush()
        os._exit(0)


def _is_alive(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
