from concurrent.futures import Future

import pytest
from flwr.app import Context, RecordDict

from fl_energy import InputError
from fl_energy.federation.client.participant import ACTIONS
from fl_energy.federation.client.site_survey import DESCRIBE
from fl_energy.federation.neighbours import at_server as neighbour_sums
from fl_energy.federation.protocol.link import NamingTheRun
from fl_energy.federation.protocol.messages import PROTOCOL, Content
from fl_energy.federation.server import survey
from fl_energy.runs.paths import RunPaths
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.runtime.future_grid import FutureGrid
from fl_energy.workflows.node_worker import answer
from tests.fleet import prepared_sites, quick_experiment
from tests.nodes import ask, deploy
from tests.wire import Wire


@pytest.fixture
def node(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    return {"data": fleet / "site0.csv"}


def mismatch(of_node, of_server):
    return f"Node 2 speaks version {of_node} of fl_energy's protocol, and the server version {of_server}. Install"


def test_a_node_refuses_a_later_server_before_it_reads_the_settings(node):
    request = Wire(facts={"protocol": PROTOCOL + 1, "preparation": {"of": "the future"}})
    assert mismatch(PROTOCOL, PROTOCOL + 1) in ask(node, DESCRIBE.name, request).error.reason


def test_a_node_refuses_a_server_that_names_no_version(node):
    request = Wire(facts={"preparation": quick_experiment(None).preparation()})
    assert mismatch(PROTOCOL, 1) in ask(node, DESCRIBE.name, request).error.reason


def test_a_run_stops_at_the_survey_and_names_both_versions(node, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "PROTOCOL", PROTOCOL + 1)
    with pytest.raises(InputError, match=mismatch(PROTOCOL, PROTOCOL + 1)):
        deploy([node], tmp_path / "run", data__kind="load")


def test_the_server_refuses_a_node_that_names_no_version(node, tmp_path, monkeypatch):
    class Unnamed(Content):
        client: str = "alder"

    monkeypatch.setitem(ACTIONS, DESCRIBE.name, lambda *_: Unnamed())
    with pytest.raises(InputError, match=mismatch(1, PROTOCOL)):
        deploy([node], tmp_path / "run", data__kind="load")


def test_a_request_that_the_node_does_not_know_is_refused_by_name(node):
    request = Wire(facts={"preparation": quick_experiment(None).preparation()})
    assert "Client 'alder' knows no request 'query.novel'" in ask(node, "query.novel", request, app=answer).error.reason


def test_the_mornings_sum_has_no_survey_and_compares_versions_too(node, fleet, tmp_path, monkeypatch):
    experiment = quick_experiment(fleet, features__neighbours=True, features__fewest_neighbours=3)
    layout, _ = prepared_sites(experiment)

    def host(messages):
        replies, config = Future(), {"data": str(node["data"])}
        replies.set_result([answer(one, Context(1, 2, config, RecordDict(), {})) for one in messages])
        return replies

    grid = NamingTheRun(FutureGrid([host]), "abc")
    monkeypatch.setattr(neighbour_sums, "PROTOCOL", PROTOCOL + 1)
    act_as_server()
    with pytest.raises(InputError, match=mismatch(PROTOCOL, PROTOCOL + 1)):
        neighbour_sums.sum_newest(grid, experiment.preparation(), layout, RunPaths(tmp_path), deadline=60)
