"""The relay in this process, and real workers behind it."""

import os
import stat
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from flwr.app import ConfigRecord, Context, Message, RecordDict

import fl_energy
from fl_energy import InputError
from fl_energy.deployment import client_app
from fl_energy.federation.client.site_survey import DESCRIBE
from fl_energy.federation.protocol.messages import CRASHED, PROTOCOL
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.runtime.superlink import PROBE, relay
from tests.fleet import quick_experiment
from tests.nodes import ask
from tests.processes import command, environment, is_running, wait_until, workers_of
from tests.wire import Wire

pytestmark = pytest.mark.slow
ECHO = "tests.cluster.echo_worker"


@pytest.fixture(autouse=True)
def sockets(tmp_path, monkeypatch):
    """The relay takes this process for one of a SuperNode, with a temporary folder of its own."""
    monkeypatch.setattr(relay, "_REGISTRIES", "nothing")
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    before = set(psutil.Process().children())
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.setattr(tempfile, "tempdir", folder)
        yield Path(folder) / f"fl-energy-{os.getuid()}"
        for worker in set(psutil.Process().children()) - before:
            with suppress(psutil.NoSuchProcess):
                worker.kill()


def echo(**wish):
    act_as_server()
    message = Message(RecordDict({"wish": ConfigRecord(wish)}), 2, "query")
    reply = relay.Relay(ECHO)(message, Context(1, 2, {}, RecordDict(), {}))
    return reply.error if reply.has_error() else dict(reply.content["told"])


def has_left(pid):
    return not (psutil.pid_exists(pid) and is_running(psutil.Process(pid)))


def test_a_process_for_one_message_imports_nothing_heavy():
    code = "import sys; from fl_energy.deployment import client_app; print(*sys.modules)"
    imported = command(sys.executable, "-c", code, env=environment()).split()
    assert not {"torch", "pandas", "ray", "fl_energy.config.registry"} & set(imported)


@pytest.mark.by_hand
def test_a_worker_never_serves_an_old_policy_or_old_readings_and_keeps_the_ledger(own_fleet, tmp_path):
    file, policy = own_fleet / "site0.csv", tmp_path / "rules.yaml"
    weather = own_fleet / "weather" / "station.csv"
    node = {"data": file, "policy": policy}
    request = Wire(facts={"protocol": PROTOCOL, "preparation": quick_experiment(None).preparation()})

    def offer(**app):
        reply = ask(node, DESCRIBE.name, request, **app)
        return reply.error.reason if reply.has_error() else Wire.of(reply).facts

    def change_a_digit(path):
        """Its size and its date stay."""
        status, rows = path.stat(), path.read_text().splitlines(keepends=True)
        rows[37] = rows[37].replace(".", ".9", 1)[:-2] + "\n"
        path.write_text("".join(rows))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    policy.write_text("schemes: [local]")
    offers = [offer(app=client_app)]
    workers = workers_of(tmp_path / "home")
    for change in (
        lambda: change_a_digit(file),
        lambda: change_a_digit(weather),
        lambda: policy.write_text("columns: [power]"),
        lambda: policy.write_text("columns: [cloud]"),
    ):
        change()
        offers.append(offer(app=client_app))
        assert offers[-1] != offers[-2] and offers[-1] == offer()
    assert "by its policy's rule 'columns'" in offers[-1]
    assert len(workers) == 1 and workers_of(tmp_path / "home") == workers
    assert fl_energy.ledger(tmp_path / "home").messages["kind"].tolist() == ["description"] * 7 + ["refusal"] * 2


def test_a_worker_lasts_until_its_code_changes_or_it_dies(tmp_path, monkeypatch, sockets):
    (tmp_path / "beside.py").write_text("VALUE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    first = echo(module="beside")
    assert first["pid"] != os.getpid() and echo(module="beside") == first
    assert stat.S_IMODE(sockets.stat().st_mode) == 0o700 and not psutil.Process(first["pid"]).net_connections("inet")

    (tmp_path / "beside.py").write_text("VALUE = 2")
    assert echo(module="beside")["value"] == 2
    wait_until(lambda: has_left(first["pid"]))
    assert echo(die=True).code == CRASHED

    monkeypatch.setenv(relay.IDLE_VARIABLE, "0.3")
    last = echo()["pid"]
    wait_until(lambda: has_left(last), 30)
    assert not list(sockets.iterdir())


def test_a_worker_leaves_with_its_node(monkeypatch):
    with subprocess.Popen(["sleep", "600"]) as node:
        monkeypatch.setattr(os, "getppid", lambda: node.pid)
        worker = echo()["pid"]
        node.kill()
    wait_until(lambda: has_left(worker), 30)


def test_a_worker_drops_work_that_nobody_waits_for(tmp_path, sockets):
    code = f"""
from flwr.app import ConfigRecord, Context, Message, RecordDict
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.runtime.superlink.relay import Relay
act_as_server()
message = Message(RecordDict(dict(wish=ConfigRecord(dict(hang="{tmp_path}/began")))), 2, "query")
Relay("{ECHO}")(message, Context(1, 2, dict(), RecordDict(), dict()))
"""
    env = environment(TMPDIR=sockets.parent)
    with subprocess.Popen([sys.executable, "-c", code], env=env, cwd=Path(__file__).parents[2]) as waiting:
        wait_until((tmp_path / "began").exists)
        (worker,) = psutil.Process(waiting.pid).children()
        waiting.kill()
    wait_until(lambda: not is_running(worker), 30)


def test_a_folder_that_others_may_enter_gets_no_socket(sockets, caplog):
    sockets.mkdir()
    sockets.chmod(0o750)
    assert echo()["pid"] == os.getpid() and not list(sockets.iterdir())
    assert "is not a folder of this user alone" in caplog.text


def test_there_is_no_worker_on_request_or_for_a_program_that_may_have_plug_ins(monkeypatch, sockets):
    assert ask({}, PROBE, Wire(), app=client_app).has_content()
    monkeypatch.setenv(relay.IDLE_VARIABLE, "0")
    assert echo()["pid"] == os.getpid()
    monkeypatch.setenv(relay.IDLE_VARIABLE, "10min")
    with pytest.raises(InputError, match="FL_ENERGY_WORKER_IDLE is no number of seconds"):
        echo()
    monkeypatch.undo()
    assert echo()["pid"] == os.getpid() and not sockets.exists()
