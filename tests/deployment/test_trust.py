"""What the sites can and cannot reach, and what a node will run."""

import http.client
import json
import ssl
import subprocess
import sys
import time
import tomllib
from contextlib import closing
from types import SimpleNamespace

import httpx
import psutil
import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.proto import fleet_pb2
from flwr.superlink.main import create_app

import fl_energy
from fl_energy.deployment.credentials import Invitation, load_key, new_key
from fl_energy.runtime.hub import fleet_line
from fl_energy.runtime.hub.fleet_line import FOREIGN_APP, FleetLine, LineDown
from fl_energy.runtime.hub.folder import Hub, Member
from fl_energy.runtime.hub.hub_grid import HubGrid
from tests.deployment.hub import NodeInAThread, federation, write_home
from tests.processes import command, environment, wait_until
from tests.superlink import NEEDS_KEYS, superlink, write_app

pytestmark = pytest.mark.slow
ODD_PATHS = """
/ /docs /openapi.json /health /nodes /messages /replies //v1/control/start-run /v1/fleet/../control/start-run
/v1/fleet/%2e%2e/control/start-run /v1/fleet/pull-messages/../../control/start-run /v1/fleet/pull-messages/
/v1/fleet/pull%2dmessages /V1/FLEET/PULL-MESSAGES /v1/fleet/pull-messages;x /v1/fleet/pull-messages%00
/v1/control/start-run?/v1/fleet/pull-messages /v1/fleet/register-node /v1/fleet/get-fab /v1/fleet/pull-object
"""


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    with federation(tmp_path_factory.mktemp("federation"), ["ash"]) as made:
        yield made


def line_of(fed, key):
    invitation = Invitation.load(fed.hub / "invitation.json")
    return closing(FleetLine(invitation.address, invitation.certificate, key))


@pytest.fixture
def member(fed, tmp_path):
    key = new_key()
    (tmp_path / "node.pub").write_text((own := Member.of_key(key.public_key(), "guest")).as_line())
    fl_energy.admit(fed.hub, tmp_path / "node.pub")
    with line_of(fed, key) as line:
        line.connect()
        yield SimpleNamespace(key=key, line=line, node=own.node, id=own.id)
    Hub.at(fed.hub).key_file(own.id).unlink(missing_ok=True)


def status_of(fed, method, path, headers=None):
    trust = ssl.create_default_context(cafile=fed.hub / "hub.crt")
    with closing(http.client.HTTPSConnection("127.0.0.1", fed.port, context=trust)) as connection:
        connection.request(method, path, b"", {"content-type": "application/protobuf"} | (headers or {}))
        return connection.getresponse().status


def test_of_all_that_a_superlink_serves_sites_reach_five_calls_and_only_by_post(fed):
    stock = list(create_app().openapi()["paths"])
    assert {"/v1/control/start-run", "/v1/control/register-node"} <= {*stock}
    reached = {path for path in stock + ODD_PATHS.split() if status_of(fed, "POST", path) != 404}
    calls = ("activate-node", "deactivate-node", "send-node-heartbeat", "pull-messages", "push-messages")
    assert reached == {f"/v1/fleet/{call}" for call in calls}
    assert {status_of(fed, "POST", path) for path in reached} == {403}
    upgrade = {"connection": "upgrade", "upgrade": "websocket", "x-http-method-override": "POST"}
    for method in ("GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS", "TRACE"):
        assert status_of(fed, method, "/v1/fleet/pull-messages", upgrade) == 404


def test_control_is_on_loopback_and_takes_the_hubs_token(fed):
    control = json.loads((fed.hub / "control.json").read_text())
    listening = [one.laddr for one in psutil.Process(fed.process.pid).net_connections() if one.status == "LISTEN"]
    assert [tuple(one) for one in listening if one.port != fed.port] == [("127.0.0.1", control["port"])]
    for token, status in (("", 401), ("Bearer 0", 401), (f"Bearer {control['token']}", 200)):
        url = f"http://127.0.0.1:{control['port']}/nodes"
        assert httpx.post(url, headers={"Authorization": token}, trust_env=False).status_code == status
    assert {(fed.hub / name).stat().st_mode & 0o077 for name in (".", "control.json", "hub.key")} == {0}


def test_a_key_counts_from_its_admission_to_its_removal(fed, member):
    with line_of(fed, new_key()) as stranger, pytest.raises(LineDown, match="has not admitted this node's key"):
        stranger.connect()
    with pytest.raises(httpx.HTTPStatusError, match="404"):
        member.line._client.RegisterNode(fleet_pb2.RegisterNodeFleetRequest(public_key=b"another"))
    fl_energy.remove(fed.hub, member.id)
    with pytest.raises(LineDown, match="or has removed it"):
        member.line.serve_next(None)


def test_knowing_a_public_key_is_not_enough(fed):
    with line_of(fed, new_key()) as impostor, pytest.raises(LineDown, match="status 401"):
        impostor._signature.public = Member.read(fed.home("ash") / "node.pub").key
        impostor.connect()


def test_a_node_trusts_only_the_certificate_that_it_was_invited_with(fed, tmp_path):
    other = Invitation.load(fl_energy.init_coordinator(tmp_path / "other", "127.0.0.1", fed.port, quiet=True))
    line = FleetLine(other.address, other.certificate, load_key(fed.home("ash") / "node.key"))
    with closing(line), pytest.raises(LineDown, match="its certificate does not pass"):
        line.connect()


@pytest.mark.parametrize("seconds", [7, -900, 86_400])
def test_a_wrong_clock_keeps_no_node_out(fed, member, monkeypatch, seconds):
    monkeypatch.setattr(fleet_line, "time", SimpleNamespace(time=lambda: time.time() + seconds))
    with line_of(fed, member.key) as again:
        again.connect()
        assert again.seconds_ahead == pytest.approx(seconds, abs=3)


def posted(hub_grid, node, key):
    bundle = fleet_pb2.PullMessagesResponse(messages_list=[hub_grid._packed(key, Message(RecordDict(), node, "query"))])
    hub_grid._call("messages", 0, content=bundle.SerializeToString())


def replies(hub_grid, key):
    answer = hub_grid._call("replies", 0, json={"keys": [key], "seconds": 0})
    return list(fleet_pb2.PullMessagesResponse.FromString(answer.content).messages_list)


def test_no_site_can_answer_for_another_and_a_lost_reply_is_noticed(fed, member):
    key, ash = "a" * 64, fed.nodes["ash"]._line
    with closing(HubGrid(Hub.at(fed.hub), 0)) as hub_grid:
        posted(hub_grid, member.node, key)
        request = fleet_pb2.PullMessagesRequest(node=member.line._node)
        (taken,) = member.line._client.PullMessages(request).messages_list
        ash._push(fleet_line._reply_to(taken, lambda message, _: Message(RecordDict(), reply_to=message)))
        assert not replies(hub_grid, key)
        # It comes back for more, as after a crash.
        posted(hub_grid, member.node, "b" * 64)
        member.line.serve_next(lambda message, _: Message(RecordDict({"own": ConfigRecord()}), reply_to=message))
        assert "lost on the way" in replies(hub_grid, key)[0].error.reason
        assert not replies(hub_grid, "b" * 64)[0].HasField("error")


def test_a_message_of_another_app_is_refused(fed, monkeypatch):
    monkeypatch.setattr("fl_energy.runtime.hub.hub_grid.HEADER", "another app")
    with closing(HubGrid(Hub.at(fed.hub), 0)) as hub_grid:
        (reply,) = hub_grid.send_and_receive([Message(RecordDict(), hub_grid.get_node_ids()[0], "train")])
    assert reply.error.reason == FOREIGN_APP


FOREIGN = """
import time
from pathlib import Path
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

server_app = ServerApp()
client_app = ClientApp()

@client_app.train()
def train(message, context):
    return Message(RecordDict(), reply_to=message)

@server_app.main()
def main(grid, context):
    while not (nodes := list(grid.get_node_ids())):
        time.sleep(0.5)
    (reply,) = grid.send_and_receive([Message(RecordDict(), nodes[0], "train")], timeout=60)
    Path(context.run_config["out"]).write_text(reply.error.reason if reply.has_error() else "It ran.")
"""


@pytest.mark.by_hand
@NEEDS_KEYS
def test_flowers_own_superlink_gets_no_app_run_on_a_node(tmp_path):
    with superlink(tmp_path, []) as (_, run_app):
        link = tomllib.loads((tmp_path / "link" / "config.toml").read_text())["superlink"]["own"]
        host, port = link["address"].split(":")
        invited = {
            "format_version": 1,
            "host": host,
            "port": int(port),
            "certificate": (tmp_path / "link" / "ca.crt").read_text(),
        }
        (invitation := tmp_path / "invitation.json").write_text(json.dumps(invited))
        key = fl_energy.init_node(tmp_path / "home", invitation, write_home(tmp_path / "ash.csv", 40), quiet=True)
        quiet = environment(FLWR_HOME=tmp_path / "link", FLWR_TELEMETRY_ENABLED=0, FLWR_DISABLE_UPDATE_CHECK=1)
        command("flwr", "supernode", "register", key, env=quiet)
        with closing(NodeInAThread(tmp_path / "home")):
            run_app("", tmp_path / "heard", 1, app=write_app(tmp_path / "foreign", FOREIGN))
    assert (tmp_path / "heard").read_text() == FOREIGN_APP


def test_a_node_that_was_not_admitted_keeps_trying_and_says_why(fed, caplog):
    fed.add("late", fed.data / "ash.csv", admitted=False)
    wait_until(lambda: "has not admitted this node's key" in caplog.text)
    fl_energy.admit(fed.hub, fed.home("late") / "node.pub")
    wait_until(lambda: [one["online"] for one in fl_energy.coordinator_status(fed.hub).sites] == [True, True])


def test_a_node_imports_nothing_that_only_a_coordinator_needs():
    code = "import sys, fl_energy.deployment.node_service; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded and not {"ray", "wandb", "optuna", "plotly", "fastapi"} & {*loaded}


def test_a_hub_that_is_told_to_stop_does_so_quietly_with_a_node_on_the_line(fed):
    fed.kill()
    words = [sys.executable, "-m", "fl_energy", "coordinator", "serve", fed.hub]
    hub = subprocess.Popen(words, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert "Serving" in hub.stdout.readline()
    wait_until(lambda: any(one["online"] for one in fl_energy.coordinator_status(fed.hub).sites))
    hub.terminate()
    assert (hub.communicate(timeout=30)[1], hub.returncode) == ("", 0)
    fed.start()
