"""The server's link against the message store of a real SuperLink, with a node that does as each test says."""

import ast
import inspect
import time
import uuid

import pytest
from flwr.app import Error, Message
from flwr.common.constant import NOOP_FLWR_AID
from flwr.server.superlink.linkstate import LinkStateFactory
from flwr.supercore.constant import FLWR_IN_MEMORY_DB_NAME, NOOP_FEDERATION_ID, TaskType
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.supercore.task_identity import TaskIdentity
from flwr.superlink.federation import NoOpFederationManager
from flwr.superlink.grid import HttpGrid, InMemoryGrid
from flwr.supernode import cli, start_client_internal

from fl_energy import RunError
from fl_energy.federation.protocol import link
from fl_energy.federation.protocol.link import Link
from fl_energy.runtime.flower_internals import ErrorCode, act_as_server, run_supernode
from fl_energy.runtime.superlink import PROBE, watchful_grid
from tests.wire import Wire


class OneNode(InMemoryGrid):
    """Whenever the server looks for replies, the node takes a message, unless it is `busy`."""

    def __init__(self):
        super().__init__(LinkStateFactory(FLWR_IN_MEMORY_DB_NAME, NoOpFederationManager(), ObjectStoreFactory()))
        act_as_server()
        TaskIdentity.run_id = self.state.create_run(
            "", "", "", {}, NOOP_FEDERATION_ID, None, NOOP_FLWR_AID, TaskType.SERVER_APP
        )
        self.set_run(self.state.get_run_info(run_ids=[TaskIdentity.run_id])[0])
        self.id = self.state.create_node(NOOP_FLWR_AID, "owner", b"key", 30)
        self.state.activate_node(self.id, 30)
        # What happens in place of an answer, to one message each.
        self.mishaps, self.taken, self.busy = [], [], False

    def pull_messages(self, message_ids):
        for message in [] if self.busy else self.state.get_message_ins(self.id, 1):
            self.taken.append(message.metadata.message_type)
            (self.mishaps.pop(0) if self.mishaps else answer)(self, message)
        return super().pull_messages(message_ids)

    def link(self, **options):
        return Link(watchful_grid.WatchfulGrid(self), {self.id: "mill"}, **options)

    def asking(self, message_type="train"):
        return [Message(Wire(numbers={"x": 7}).to_records(), self.id, message_type)]


def answer(node, message, content=None, **options):
    reply = Message(content or message.content, reply_to=message, **options)
    reply.metadata.__dict__["_message_id"] = uuid.uuid4().hex
    assert node.state.store_message_res(reply)


def message_is_gone(node, message):
    node.state.delete_messages({message.metadata.message_id})


def reply_expires(node, message):
    answer(node, message, ttl=0.2)
    time.sleep(0.2)


def app_crashes(node, message):
    answer(node, message, Error(ErrorCode.CLIENT_APP_CRASHED, "ClientApp stopped responding."))


def line_breaks(node, message):
    """The SuperLink has handed the message out, and it never arrives."""


MISHAPS = {message_is_gone: "message lost", reply_expires: "reply lost", app_crashes: "crashed"}
MISHAPS[line_breaks] = "message lost"


@pytest.fixture
def node(monkeypatch):
    monkeypatch.setattr(link, "_SECONDS_BETWEEN_TRIES", 0.01)
    monkeypatch.setattr(watchful_grid, "SECONDS_BETWEEN_PROBES", 0.3)
    yield OneNode()
    act_as_server()


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_needed_answer_is_asked_for_again(node, mishap):
    node.mishaps = [mishap]
    (reply,) = node.link(wait=60).exchange(node.asking())
    assert Wire.of(reply).numbers == {"x": 7} and node.taken.count("train") == 2


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_tolerant_round_goes_on_and_says_why(node, mishap):
    node.mishaps, line = [mishap], node.link(wait=60, tolerant=True)
    assert line.exchange(node.asking(), optional=True) == []
    assert line.tally.missed == {"mill": {MISHAPS[mishap]: [0]}} and node.taken.count("train") == 1


@pytest.mark.parametrize(("crashes", "answers"), [(1, 1), (2, 0)])
def test_an_insistent_link_gives_an_optional_message_a_second_try_and_no_third(node, crashes, answers):
    node.mishaps, line = [app_crashes] * crashes, node.link(tolerant=True, insistent=True)
    assert len(line.exchange(node.asking(), optional=True, deadline=60)) == answers
    assert node.taken.count("train") == 2 and len(line.tally.missed) == 1 - answers


def test_an_app_that_always_crashes_stops_the_run_after_the_wait(node):
    node.mishaps = [app_crashes] * 100
    with pytest.raises(RunError, match="Client 'mill' failed: ClientApp stopped responding"):
        node.link(wait=0.2).exchange(node.asking())


def test_a_node_that_works_for_long_is_not_asked_twice(node):
    def works_past_two_probes(node, message):
        node.busy, pull, until = True, node.pull_messages, time.monotonic() + 1

        def pull_later(message_ids):
            if node.busy and time.monotonic() > until:
                node.busy = False
                answer(node, message)
            return pull(message_ids)

        node.pull_messages = pull_later

    node.mishaps = [works_past_two_probes]
    assert len(node.link(wait=60).exchange(node.asking())) == 1
    assert [kind for kind in node.taken if kind != PROBE] == ["train"]


def test_a_late_node_is_not_handed_a_round_that_is_over(node, monkeypatch):
    monkeypatch.setattr(link, "_SECONDS_OF_GRACE", 0.1)
    node.busy, line = True, node.link(tolerant=True)
    assert line.exchange(node.asking("train.over"), optional=True, deadline=0.1) == []
    time.sleep(0.1)
    node.busy = False
    assert len(line.exchange(node.asking("train.now"), optional=True, deadline=60)) == 1
    assert [kind for kind in node.taken if kind != PROBE] == ["train.now"]


def test_only_a_superlinks_grid_is_watched(node):
    assert isinstance(watchful_grid.watchful(HttpGrid(token="unused")), watchful_grid.WatchfulGrid)
    assert watchful_grid.watchful(node) is node


def test_a_supernode_uses_time_only_for_the_pauses_that_we_shorten(monkeypatch):
    calls = (one for one in ast.walk(ast.parse(inspect.getsource(start_client_internal))) if isinstance(one, ast.Call))
    uses = sorted({ast.unparse(call) for call in calls if ast.unparse(call).startswith("time.")})
    assert uses == ["time.sleep(0.5)", "time.sleep(3)"]
    pauses = []
    monkeypatch.setattr(start_client_internal, "time", time)
    monkeypatch.setattr(cli, "flower_supernode", lambda: [eval(use, vars(start_client_internal)) for use in uses])
    run_supernode(lambda: pauses.append("for a message"), lambda: pauses.append("for a reply"))
    assert pauses == ["for a reply", "for a message"]
