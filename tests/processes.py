"""Commands as a user runs them, in processes of their own."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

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
