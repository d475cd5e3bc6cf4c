"""The ClientApp for which a SuperNode starts a process with every message. It hands them to a worker that lasts."""

import hashlib
import json
import logging
import math
import os
import socket
import stat
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp

from fl_energy.errors import InputError
from fl_energy.runtime.flower_internals import ErrorCode, context_bytes, message_bytes, message_from
from fl_energy.runtime.superlink import PROBE

IDLE_VARIABLE = "FL_ENERGY_WORKER_IDLE"
_USUAL_IDLE_SECONDS = "600"
# A program that has imported this may have registered models or actions, of which a worker would not know.
_REGISTRIES = "fl_energy.config.registry"


class Relay(ClientApp):
    def __init__(self, worker: str) -> None:
        """`worker` names a module that has `answer(message, context)`, and serves it when run."""
        super().__init__()
        self._worker = worker

    def __call__(self, message: Message, context: Context) -> Message:
        if message.metadata.message_type == PROBE:
            return Message(RecordDict(), reply_to=message)
        idle = _idle_seconds()
        if idle and os.name == "posix" and _REGISTRIES not in sys.modules:
            try:
                return self._hand_over(message, context, idle)
            except OSError as error:
                logging.getLogger("fl_energy").warning("There can be no worker, so every message is slow: %s", error)
        reply: Message = import_module(self._worker).answer(message, context)
        return reply

    def _hand_over(self, message: Message, context: Context, idle: float) -> Message:
        # The parent is the part of a SuperNode that starts ClientApps, so a node has one worker at most.
        address = _private_folder() / f"{os.getppid()}-{context.node_id}"
        greeting = json.dumps([os.getpid(), _circumstances(context)]).encode()
        with suppress(EOFError, ConnectionError):
            with _running_worker(address, greeting) or self._new_worker(address, greeting, idle) as line:
                line.send_bytes(context_bytes(context))
                line.send_bytes(message_bytes(message))
                reply = message_from(line.recv_bytes())
            if reply.has_error():
                return Message(reply.error, reply_to=message)
            return Message(reply.content, reply_to=message)
        reason = "Its worker ended before it had answered. The node's output may say why; if not, check its memory."
        return Message(Error(ErrorCode.CLIENT_APP_CRASHED, reason), reply_to=message)

    def _new_worker(self, address: Path, greeting: bytes, idle: float) -> Connection:
        """It inherits a socket that listens already, so there is no waiting for one to appear."""
        address.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(address))
            listener.listen()
            arguments = map(str, (listener.fileno(), os.getppid(), idle, time.time_ns()))
            subprocess.Popen(
                [sys.executable, "-P", "-m", self._worker, *arguments],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                pass_fds=[listener.fileno()],
            )
        return _greeted(address, greeting)


def _running_worker(address: Path, greeting: bytes) -> Connection | None:
    """One that is out of date hangs up and leaves."""
    try:
        return _greeted(address, greeting)
    except (FileNotFoundError, EOFError, ConnectionError):
        return None


def _greeted(address: Path, greeting: bytes) -> Connection:
    with socket.socket(socket.AF_UNIX) as end:
        end.connect(str(address))
        # Only its frames of bytes are used, never its pickles.
        line = Connection(end.detach())
    line.send_bytes(greeting)
    line.recv_bytes()
    return line


def _circumstances(context: Context) -> str:
    """All that a process of its own would take from this one. The worker itself watches the files of its code."""
    interpreter = [sys.executable, sys.version, [os.path.realpath(entry) for entry in sys.path]]
    given = [context.node_config, dict(os.environ), os.path.realpath(os.curdir), interpreter]
    return hashlib.sha256(json.dumps(given, sort_keys=True).encode()).hexdigest()


def _private_folder() -> Path:
    """Not in the node's home, which may be too long a path for a socket, or shared between machines."""
    folder = Path(tempfile.gettempdir()) / f"fl-energy-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not a folder of this user alone. Remove it, or set TMPDIR.")
    return folder


def _idle_seconds() -> float:
    with suppress(ValueError):
        if 0 <= (seconds := float(os.environ.get(IDLE_VARIABLE) or _USUAL_IDLE_SECONDS)) < math.inf:
            return seconds
    raise InputError(f"The node's {IDLE_VARIABLE} is no number of seconds. Give one, or 0 for no worker.")
