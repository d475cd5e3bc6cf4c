"""A live copy of the tracked runs. A process of its own makes it, because every call to W&B's server may hang."""

import json
import logging
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

from fl_energy.tracking.wandb_calls import begin_run, end_run, log_step, own_environment

log = logging.getLogger("fl_energy")

# How long the end of a command waits for the next run to arrive at the server.
SECONDS_OF_PATIENCE = 30.0


class LiveCopy:
    def __init__(self) -> None:
        self.arrived: set[str] = set()
        self._scratch = tempfile.mkdtemp()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, self._scratch],
            cwd=self._scratch,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # The caller may have found this package by a path of its own.
            env=own_environment()
            | {"PYTHONPATH": os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path)},
            text=True,
            # After Ctrl-C it still has to say that its runs have failed.
            start_new_session=True,
        )
        self._pipe = cast(IO[str], self._process.stdin)
        self._writer: ThreadPoolExecutor | None = ThreadPoolExecutor(1)
        self._last_news = time.monotonic()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def send(self, action: str, name: str, **details: Any) -> None:
        """Never waits."""
        if self._writer:
            line = json.dumps({"action": action, "name": name} | details, default=lambda number: number.item())
            self._writer.submit(print, line, file=self._pipe, flush=True)

    def release(self) -> None:
        """Nothing more will be sent."""
        if self._writer:
            self._writer.submit(self._pipe.close)
            self._writer.shutdown(wait=False)
            self._writer, self._last_news = None, time.monotonic()

    def close(self) -> None:
        """Waits for as long as runs keep arriving."""
        self.release()
        try:
            while self._listener.is_alive() and time.monotonic() < self._last_news + SECONDS_OF_PATIENCE:
                self._listener.join(0.1)
        finally:
            # W&B's service ends with its parent.
            self._process.kill()
            self._process.wait()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _listen(self) -> None:
        warned = False
        with cast(IO[str], self._process.stdout) as lines:
            for line in lines:
                name, error = json.loads(line)
                if error is None:
                    self.arrived.add(name)
                    self._last_news = time.monotonic()
                elif not warned:
                    warned = True
                    log.warning("Weights & Biases is out of reach (%s). Tracking goes on offline.", error)


def _copy(scratch: Path) -> None:
    # Only these lines may reach the caller, whatever W&B and its service print.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    orders: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    threading.Thread(target=_take_orders, args=(orders, scratch), daemon=True).start()
    runs: dict[str, Any] = {}
    for order in map(json.loads, iter(orders.get, None)):
        action, name = order["action"], order["name"]
        try:
            if action == "open":
                runs[name] = begin_run(scratch, "online", order["identity"], **order["server"])
                _keep_paths_relative(runs[name])
            elif action == "log" and name in runs:
                log_step(runs[name], order["step"], order["values"])
            elif name in runs:
                end_run(runs.pop(name), scratch, order["ending"])
                print(json.dumps([name, None]), file=answers, flush=True)
        # A run that failed here is left to `sync`. The next one tries again.
        except Exception as error:
            runs.pop(name, None)
            print(json.dumps([name, str(error).strip().partition("\n")[0]]), file=answers, flush=True)


def _keep_paths_relative(run: Any) -> None:
    """An artifact's manifest tells the server where each file lay. Tables are logged as artifacts too."""
    log_artifact = run.log_artifact

    def from_here(artifact: Any) -> Any:
        for entry in artifact.manifest.entries.values():
            entry.local_path = shutil.copyfile(entry.local_path, uuid.uuid4().hex)
        return log_artifact(artifact)

    run.log_artifact = from_here


def _take_orders(orders: queue.SimpleQueue[str | None], scratch: Path) -> None:
    caller = os.getppid()
    for line in sys.stdin:
        orders.put(line)
    orders.put(None)
    # A caller that was killed cannot end this process.
    while os.getppid() == caller != 1:
        time.sleep(1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    with suppress(Exception):
        _copy(Path(sys.argv[1]))
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    # W&B's own exit would wait for the runs that were given up.
    os._exit(0)
