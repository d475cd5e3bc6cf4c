import gc
import os
from functools import lru_cache
from pathlib import Path

import pytest
from hypothesis import settings

import fl_energy.workflows.remote.node_client  # noqa: F401
from fl_energy import readers
from fl_energy.config.registry import REGISTRIES
from fl_energy.config.schemes import CAPABILITIES
from fl_energy.federation.client import participant
from fl_energy.federation.protocol import link
from fl_energy.federation.schemes.scheme import SCHEMES
from tests.fleet import ALL_SCHEMES, methods, quick_run, write_fleet
from tests.pretrained.tiny import write_chronos
from tests.wire import Wire

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def without_needless_waits():
    """The collector need not search the imports, no test cuts the power, and most read the same few files."""
    gc.freeze()
    gc.set_threshold(50_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        patch.setattr(readers, "_parse_once", lru_cache(maxsize=32)(readers._parse_once.__wrapped__))
        yield


@pytest.fixture(scope="session")
def fleet(tmp_path_factory):
    """Shared by all tests: do not change it."""
    return write_fleet(tmp_path_factory.mktemp("fleet"))


@pytest.fixture(autouse=True)
def no_plugins_left_behind():
    built_in, actions = set(CAPABILITIES), set(participant.ACTIONS)
    yield
    for name in participant.ACTIONS.keys() - actions:
        del participant.ACTIONS[name], participant.MESSAGE_TYPES[name]
    for name in CAPABILITIES.keys() - built_in:
        del CAPABILITIES[name], SCHEMES[name]
    for registry in REGISTRIES.values():
        registry.entries = {name: entry for name, entry in registry.entries.items() if entry.origin.built_in}


@pytest.fixture
def own_fleet(tmp_path):
    return write_fleet(tmp_path / "data")


@pytest.fixture(scope="session")
def full_run(fleet, tmp_path_factory):
    """Every scheme, once. Shared by all tests: do not change it."""
    return quick_run(fleet, tmp_path_factory.mktemp("full"), methods=methods(*ALL_SCHEMES))


@pytest.fixture(scope="session")
def tiny_chronos(tmp_path_factory):
    """The folder of a Chronos-2 with few, random weights. It computes in float32, so that results can be compared."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch.cpu.get_capabilities", dict)
        yield str(write_chronos(tmp_path_factory.mktemp("chronos")))


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("FL_ENERGY_DATA"):
        pytest.skip("FL_ENERGY_DATA is not set")
    return Path(os.environ["FL_ENERGY_DATA"])


@pytest.fixture
def wiretap(monkeypatch):
    """Every request and reply of a run, as (message type, request, reply, client), copied on the way."""
    heard, exchange = [], link.Link.exchange

    def listen(self, messages, **options):
        messages = list(messages)
        requests = {message.metadata.dst_node_id: Wire.of(message) for message in messages}
        replies = exchange(self, messages, **options)
        for reply in replies:
            node = reply.metadata.src_node_id
            heard.append((reply.metadata.message_type, requests[node], Wire.of(reply), self.clients[node]))
        return replies

    monkeypatch.setattr(link.Link, "exchange", listen)
    return heard


@pytest.fixture
def outages(monkeypatch):
    """Add (client, round) pairs at which training crashes."""
    planned, train = set(), participant.ACTIONS["train"]

    def flaky(client, request):
        if (client.settings.name, request.round) in planned:
            raise ConnectionError("the line is down")
        return train(client, request)

    monkeypatch.setitem(participant.ACTIONS, "train", flaky)
    return planned
