"""A SuperLink and SuperNodes with TLS, started by the shipped scripts. Each has a folder of its own."""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from tests.processes import CLUSTER_FILES, command, environment, free_port, is_running, stop, wait_until, workers_of

FILES = CLUSTER_FILES / "flower"
NEEDS_KEYS = pytest.mark.skipif(
    not (shutil.which("openssl") and shutil.which("ssh-keygen")), reason="needs openssl and ssh-keygen"
)


@contextmanager
def superlink(folder, nodes, host="127.0.0.1", on=lambda name: []):
    """Gives a function that starts a node, and one that runs an experiment file, or another app with its config.

    `on` gives the words that put a command on the machine of that name.
    """
    port, names = free_port(), ["link", *nodes]

    def own_environment(name, **variables):
        homes = dict.fromkeys(("FLWR_HOME", "FL_ENERGY_HOME"), folder / name)
        return environment(**homes, FLWR_TELEMETRY_ENABLED=0, FLWR_DISABLE_UPDATE_CHECK=1, **variables)

    def flwr(*words, **options):
        return command(*on("link"), "flwr", *words, env=own_environment("link"), **options)

    for name in names:
        (folder / name).mkdir(exist_ok=True)
        words = ["link", host] if name == "link" else ["node", name]
        command(FILES / "credentials.sh", *words, env=environment(), cwd=folder / name)
    for name in nodes:
        shutil.copy(folder / "link" / "ca.crt", folder / name)
        shutil.copy(folder / name / f"{name}.key.pub", folder / "link")
    connection = f'[superlink.own]\naddress = "{host}:{port}"\nroot-certificates = "{folder}/link/ca.crt"\n'
    (folder / "link" / "config.toml").write_text(f'[superlink]\ndefault = "own"\n{connection}')

    def start(name, script, *words, **variables):
        log = stack.enter_context((folder / f"{name}.log").open("a"))
        words = [*on(name), "env", "-C", folder / name, script, *words]
        process = subprocess.Popen(
            list(map(str, words)), env=own_environment(name, **variables), stdout=log, stderr=log
        )
        # A worker is nobody's child, and has to leave by itself.
        stack.callback(wait_until, lambda: not workers_of(folder / name))
        stack.callback(stop, process)
        return process

    def start_node(name, data, registered=True, **variables):
        if registered:
            flwr("supernode", "register", folder / "link" / f"{name}.key.pub")
        return start(name, FILES / "supernode.sh", f"{host}:{port}", name, data, free_port(), **variables)

    def run_app(file, out, count, timeout=400, app=FILES / "app", task="run"):
        config = f'experiment="{file}" out="{out}" nodes={count} task="{task}"'
        return flwr("run", app, "--run-config", config, "--stream", timeout=timeout)

    with ExitStack() as stack:
        link = psutil.Process(start("link", FILES / "superlink.sh", "0.0.0.0" if on("link") else host, port).pid)
        wait_until(lambda: "Uvicorn running" in (folder / "link.log").read_text() or not is_running(link))
        yield start_node, run_app


def write_app(folder, code):
    """A Flower app like ours, with `code` as its module `app`."""
    folder.mkdir()
    (folder / "app.py").write_text(code)
    project = (FILES / "app" / "pyproject.toml").read_text()
    (folder / "pyproject.toml").write_text(project.replace("fl_energy.deployment:", "app:"))
    return folder
