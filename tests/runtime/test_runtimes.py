import inspect
import ipaddress
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import flwr.simulation
import numpy as np
import psutil
import pytest
import ray
from flwr.app import Message
from flwr.clientapp import ClientApp
from flwr.common.constant import ErrorCode
from flwr.serverapp import ServerApp
from flwr.supercore import telemetry
from packaging.requirements import Requirement
from packaging.version import Version

from fl_energy import InputError
from fl_energy.federation.protocol.messages import UNREACHABLE
from fl_energy.runtime import Placement, run_apps
from fl_energy.runtime.embedded_ray import embedded_ray
from fl_energy.runtime.flower_internals import switch_off_telemetry
from tests.fleet import assert_same_results, methods, quick_experiment, quick_run
from tests.marks import by_hand
from tests.processes import command, environment, saved, wait_until
from tests.wire import Wire

SECURE = {"method": "ffnn:fedavg", "federation": {"secure": True, "fraction": 1}}
# Flower's own runtime takes long for each message.
METHODS = {
    "ray": [*methods("local", "pooled", "fedadam", "finetune"), "lightgbm:boosting", SECURE],
    "flower": methods("finetune"),
}


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["ray", *by_hand("flower")])
def test_runtimes_agree_with_inline(fleet, tmp_path, runtime):
    settings = {"methods": METHODS[runtime], "federation__rounds": 2, "federation__fraction": 0.7}
    runs = (quick_run(fleet, tmp_path / name, runtime=name, **settings) for name in ("inline", runtime))
    assert_same_results(*runs, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.by_hand
def test_bad_input_comes_out_of_flowers_thread_as_itself(fleet, tmp_path):
    with pytest.raises(InputError, match="no column 'energy'"):
        quick_run(fleet / "site0.csv", tmp_path / "run", runtime="flower", data__target="energy")


def test_only_a_flower_that_is_known_to_have_run_simulation_is_admitted():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (flower,) = (one for one in map(Requirement, project["dependencies"]) if one.name == "flwr")
    tested = Version(flwr.__version__)
    assert tested in flower.specifier and f"{tested.major}.{tested.minor + 1}" not in flower.specifier
    inspect.signature(flwr.simulation.run_simulation).bind(
        ServerApp(), ClientApp(), num_supernodes=1, backend_config={}
    )


def test_a_flower_without_run_simulation_is_named(monkeypatch):
    monkeypatch.delattr(flwr.simulation, "run_simulation")
    with pytest.raises(InputError, match=f"Flower {flwr.__version__} has no run_simulation.*--runtime ray"):
        run_apps("flower", ServerApp(), ClientApp(), Placement([None]))


def ask_in_turn(runtime, requests):
    """Send each request to every node of a tiny app, and return the replies."""

    class OneByOne(ClientApp):
        def answer_all(self, deliveries):
            return [self(*delivery) for delivery in deliveries]

    client_app, server_app, heard = OneByOne(), ServerApp(), []

    @client_app.query()
    def answer(message, context):
        if message.content["metrics"].get("die"):
            os._exit(1)
        records = message.content.copy()
        records["metrics"] = type(records["metrics"])(
            {"partition": context.node_config["partition-id"], "pid": os.getpid()}
        )
        return Message(records, reply_to=message)

    @server_app.main()
    def main(grid, context):
        for numbers in requests:
            messages = [Message(Wire(numbers=numbers).to_records(), node, "query") for node in grid.get_node_ids()]
            heard.append(list(grid.send_and_receive(messages)))

    run_apps(runtime, server_app, client_app, Placement([None] * (2 if runtime == "inline" else 1)))
    return heard


def test_flowers_internals_let_us_build_and_route_messages():
    (replies,) = ask_in_turn("inline", [{}])
    assert [reply.content["metrics"]["partition"] for reply in replies] == [0, 1]
    assert len({reply.metadata.src_node_id for reply in replies}) == 2


@pytest.mark.slow
@pytest.mark.by_hand
def test_actors_last_and_one_that_dies_gives_an_error_and_comes_back():
    (first,), (second,), (dead,), (back,) = ask_in_turn("ray", [{}, {}, {"die": 1}, {}])
    pids = [reply.content["metrics"]["pid"] for reply in (first, second, back)]
    assert dead.error.code == UNREACHABLE == ErrorCode.NODE_UNAVAILABLE
    assert os.getpid() != pids[0] == pids[1] != pids[2]


def test_flowers_telemetry_is_switched_off(monkeypatch):
    monkeypatch.setattr(telemetry, "FLWR_TELEMETRY_ENABLED", "1")
    monkeypatch.setattr(telemetry, "_get_source_id", lambda: "test")
    posted = []
    monkeypatch.setattr(telemetry.urllib.request, "urlopen", lambda *args, **_: posted.append(args) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        telemetry.create_event(telemetry.EventType.PING, None)
    switch_off_telemetry()
    telemetry.create_event(telemetry.EventType.PING, None)
    assert len(posted) == 1


JOIN_WITH_ANOTHER_TOKEN = """
import sys
from ray._raylet import GcsClient
GcsClient(address=sys.argv[1]).internal_kv_get(b"key", None, timeout=5)
"""


@pytest.mark.slow
def test_embedded_ray_is_private(monkeypatch):
    monkeypatch.delenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", raising=False)
    monkeypatch.setattr(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", True)
    before = dict(os.environ)
    with embedded_ray(1):
        ray.get(ray.remote(lambda: 1).remote())
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        commands = {
            process: " ".join(process.cmdline()) for process in ours if process.status() != psutil.STATUS_ZOMBIE
        }
        assert not any("dashboard/dashboard.py" in line for line in commands.values())
        raylet = next(process for process, line in commands.items() if "raylet/raylet" in line)
        of_ray = [raylet, *raylet.children(recursive=True)]
        assert raylet.environ()["RAY_USAGE_STATS_ENABLED"] == "0"
        listening = {
            c.laddr.ip for process in commands for c in process.net_connections() if c.status == psutil.CONN_LISTEN
        }
        assert listening and all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in listening), (
            listening
        )

        def join(token):
            words = [sys.executable, "-c", JOIN_WITH_ANOTHER_TOKEN, ray.get_runtime_context().gcs_address]
            patience = {"RAY_py_gcs_connect_timeout_s": "1", "RAY_gcs_server_request_timeout_seconds": "2"}
            return subprocess.run(words, env=os.environ | patience | {"RAY_AUTH_TOKEN": token}, capture_output=True)

        assert join(os.environ["RAY_AUTH_TOKEN"]).returncode == 0
        assert b"InvalidAuthToken" in join("0" * 64).stderr
    assert dict(os.environ) == before
    wait_until(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in of_ray), 10)


IN_A_LOOP = """
import gc, sys, psutil, fl_energy
from fl_energy.runtime.embedded_ray import embedded_ray
for number in range({count}):
    {work}
    gc.collect()
    process = psutil.Process()
    # gRPC's pool of threads grows and shrinks by itself, under another name.
    threads = [open(f"/proc/self/task/{{one.id}}/comm").read() for one in process.threads()]
    print(threads.count(threads[0]), process.num_fds(), process.memory_info().rss / 1e6)
"""
WHOLE_RUN = 'fl_energy.run(sys.argv[1], {"out": f"{sys.argv[1]}.{number}"}, quiet=True)'


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("work", "count", "warm_up"),
    # In the first runs, Arrow's and torch's pools of threads are still filling.
    [("with embedded_ray(1): pass", 4, 1), (WHOLE_RUN, 50, 15)],
    ids=["ray", "runs"],
)
@pytest.mark.by_hand
def test_a_loop_leaves_no_threads_descriptors_or_memory(fleet, tmp_path, work, count, warm_up):
    file = saved(quick_experiment(fleet / "site0.csv", runtime="ray", federation__rounds=1), tmp_path / "e.yaml")
    script = IN_A_LOOP.format(count=count, work=work)
    output = command(sys.executable, "-c", script, file, env=environment(), timeout=100 * count)
    use = np.loadtxt(output.splitlines()[:count])
    threads, descriptors, megabytes = use[-1] - use[warm_up]
    # gRPC closes the last Ray's socket in its own time.
    assert threads <= 0 and descriptors <= 1 and megabytes < 20, use.tolist()
