"""Commands as a user runs them, in processes of their own."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

CLUSTER_FILES = Path(__file__).parents[1] / "cluster"


def environment(**more):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path} | {name: str(value) for name, value in more.items()}


def command(*words, env, status=0, timeout=400, **options):
    done = subprocess.run(list(map(str, words)), env=env, capture_output=True, text=True, timeout=timeout, **options)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_until(condition, seconds=120):
    until = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < until, "it never happened"
        time.sleep(0.1)


def saved(experiment, path):
    path.write_text(experiment.model_dump_json())
    return path


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stop(process):
    """With all its children."""
    with suppress(psutil.NoSuchProcess):
        for one in [process, *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(ProcessLookupError):
                os.kill(one.pid, signal.SIGKILL)
    process.wait()


def processes_of(home, program):
    """Those of the node with this FL_ENERGY_HOME."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any(word.endswith(program) for word in process.cmdline()):
                found += [process] if process.environ().get("FL_ENERGY_HOME") == str(home) else []
    return list(filter(is_running, found))


def workers_of(home):
    return processes_of(home, "fl_energy.workflows.node_worker")
