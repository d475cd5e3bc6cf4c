"""A SuperLink and SuperNodes on loopback, started by the shipped scripts."""

import os
from concurrent.futures import Future
from itertools import product

import pandas as pd
import pytest
from flwr.app import Context, Message, RecordDict

import fl_energy
from fl_energy import InputError
from fl_energy.config.registry import MODELS
from fl_energy.federation.client.site_survey import CHECK_PLUGIN
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.runtime.future_grid import FutureGrid
from fl_energy.workflows.deploy import deployable, server_app
from fl_energy.workflows.remote.node_client import client_app
from tests.fleet import assert_same_scores, quick_experiment, quick_run, write_fleet
from tests.plugins.samples import TCN, TRIMMED
from tests.processes import command, environment, saved
from tests.superlink import FILES, NEEDS_KEYS, superlink
from tests.test_seeds import interrupt_in_seed
from tests.wire import Wire

OTHER_SCHEMES = [
    *("lstm:fedavg", "ffnn:local", "ffnn:fedadam", "ffnn:ditto", "ffnn:finetune", "ffnn:one-shot"),
    *("lightgbm:boosting", "catboost:param-averaging"),
    {
        "method": "ffnn:fedavg",
        "label": "private",
        "privacy": {"mode": "client-gaussian", "noise": 0.1, "repeatable": True},
    },
]


@pytest.mark.slow
@NEEDS_KEYS
@pytest.mark.by_hand
def test_a_node_trains_over_tls_by_its_policy_and_a_stranger_is_refused(fleet, tmp_path):
    (policy := tmp_path / "rules.yaml").write_text("{schemes: [fedavg], diagnostics: no}")
    settings = {"data__kind": "load", "federation__rounds": 1}
    with superlink(tmp_path, ["alder", "stranger"]) as (start_node, run_app):
        start_node("alder", fleet / "site0.csv", POLICY=policy)
        stranger = start_node("stranger", fleet / "site1.csv", registered=False)
        output = run_app(saved(quick_experiment(None, **settings), tmp_path / "e.yaml"), tmp_path / "run", 1)
        assert stranger.wait(60) != 0
    assert "lstm:fedavg: 1 rounds" in output
    run, simulated = fl_energy.open_run(tmp_path / "run"), quick_run(fleet / "site0.csv", tmp_path / "here", **settings)
    assert_same_scores(run, simulated)
    assert simulated.methods["lstm:fedavg"]["diagnostics"] and not run.methods["lstm:fedavg"]["diagnostics"]


@pytest.mark.slow
@pytest.mark.by_hand
@pytest.mark.parametrize("others", [[], OTHER_SCHEMES], ids=["plug-ins", "all"])
@NEEDS_KEYS
def test_two_nodes_over_tls_match_the_simulation(tmp_path, others):
    sites = ["alder", "birch"]
    data = write_fleet(tmp_path / "data", names=sites)
    settings = {
        "data__kind": "load",
        "federation": {"rounds": 1, "finetune_epochs": 1},
        "methods": ["tcn:trimmed", *others],
        "plugins": [TCN, TRIMMED],
    }
    file = saved(quick_experiment(None, tracking__mode="offline", **settings), tmp_path / "e.yaml")
    with superlink(tmp_path, sites) as (start_node, run_app):
        for number, name in enumerate(sites):
            start_node(name, data / f"site{number}.csv", PLUGINS=TCN)
        output = run_app(file, tmp_path / "run", len(sites), timeout=400 + 200 * len(others))

    assert "tcn:trimmed: 1 rounds" in output
    run = fl_energy.open_run(tmp_path / "run")
    simulated = quick_run(data, tmp_path / "simulated", **settings)
    # With a private method, a site's scores leave it rounded.
    if not others:
        assert_same_scores(run, simulated)
    for site, label in product(sites, run.methods):
        (own,) = (tmp_path / site).glob(f"runs/*/{site}-*")
        there = pd.read_parquet(RunPaths(own).site_predictions(label, site))
        pd.testing.assert_frame_equal(there, simulated.predictions(label, site), rtol=1e-4)
    assert run.status == "complete" and not list(run.path.rglob("*.parquet"))
    assert len(list((tmp_path / "birch" / "runs").rglob("birch*.parquet"))) == len(run.methods)


@pytest.mark.slow
@pytest.mark.by_hand
@NEEDS_KEYS
def test_a_node_refuses_no_noise_a_forbidden_column_and_a_run_past_its_budget(fleet, tmp_path):
    (policy := tmp_path / "rules.yaml").write_text("{columns: [power], least_nois: 1, budget: 5}")
    settings = {"data__kind": "load", "methods": ["ffnn:fedavg"], "federation__rounds": 1}
    private = settings | {"privacy": {"mode": "client-gaussian", "epsilon": 3}}
    with superlink(tmp_path, ["alder"]) as (start_node, run_app):
        assert start_node("alder", fleet / "site0.csv", registered=False, POLICY=policy).wait(60) == 2
        policy.write_text(policy.read_text().replace("nois", "noise"))
        start_node("alder", fleet / "site0.csv", POLICY=policy)
        for number, (experiment, outcome) in enumerate(
            (
                (settings, "rule 'least_noise'"),
                (private | {"features__covariates": ["cloud"]}, "rule 'columns'"),
                (private, "ffnn:fedavg: 1 rounds"),
                (private, "rule 'budget'"),
            )
        ):
            file = saved(quick_experiment(None, **experiment), tmp_path / "e.yaml")
            assert outcome in run_app(file, tmp_path / f"run{number}", 1)
    assert fl_energy.ledger(tmp_path / "alder").epsilon == {"alder": pytest.approx(3, rel=1e-3)}


@NEEDS_KEYS
def test_a_key_may_have_a_sites_usual_name_and_no_path(tmp_path):
    def make(*words, status):
        return command(FILES / "credentials.sh", *words, env=environment(), cwd=tmp_path, status=status)

    make("node", "customer_13", status=0)
    for name in ("sub/farm", "-f", "two words"):
        assert f"'{name}' cannot name a key" in make("node", name, status=2)
    assert "'my_host' is no host name" in make("link", "my_host", status=2)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["customer_13.key", "customer_13.key.pub"]


@pytest.mark.parametrize("scheme", ["pooled", "pooled-sample"])
def test_schemes_that_pool_are_refused_by_name(tmp_path, scheme):
    file = saved(quick_experiment(None, methods=["ffnn:fedavg", f"ffnn:{scheme}"]), tmp_path / "e.yaml")
    with pytest.raises(InputError, match=f"ffnn:{scheme} cannot be deployed: it would take readings off their nodes"):
        deployable(file, tmp_path / "run")


def test_the_usual_methods_are_deployed_without_the_pooled_one(tmp_path):
    experiment = deployable(saved(quick_experiment(None, methods=None), tmp_path / "e.yaml"), tmp_path / "run")
    assert [method.scheme for method in experiment.trained_methods()] == ["local", "boosting", "local", "finetune"]


def test_a_node_runs_only_the_plug_ins_that_it_names(fleet, tmp_path):
    run = quick_run(fleet / "site0.csv", tmp_path / "run", methods="tcn:fedavg", plugins=TCN, federation__rounds=1)
    request = Wire(facts={"task": FittedMethod.load(RunPaths(run.path), "tcn:fedavg").task}).to_records()
    assert str(TCN.parent) not in request["config"]["facts"]
    (tmp_path / "tcn.py").write_text(TCN.read_text().replace("nn.ReLU()", "nn.Tanh()"))

    def answer(plugins):
        MODELS.entries.pop("tcn", None)
        context = Context(1, 2, {"data": str(fleet / "site0.csv"), "plugins": str(plugins)}, RecordDict(), {})
        reply = client_app(Message(request, 2, CHECK_PLUGIN.name, group_id="abc"), context)
        return reply.error.reason if reply.has_error() else "accepted"

    assert "of the plug-in tcn.py. To accept it, client 'alder' names that plug-in in its node config" in answer("")
    assert "computes something else" in answer(tmp_path / "tcn.py")
    assert "No installed package has the plug-in 'lab'" in answer("lab")
    assert answer(f"{TRIMMED}{os.pathsep}{TCN}") == "accepted"


@pytest.mark.by_hand
def test_the_deployed_apps_run_and_resume_several_seeds_of_a_plug_in(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    settings = {"methods": "tcn:finetune", "plugins": TCN, "seeds": [4, 0], "split": {}}
    file = saved(quick_experiment(None, **settings), tmp_path / "e.yaml")

    def node(number):
        def host(messages):
            config = {"data": str(fleet / f"site{number}.csv"), "plugins": str(TCN)}
            replies = Future()
            replies.set_result([client_app(one, Context(1, 2, config, RecordDict(), {})) for one in messages])
            return replies

        return host

    def serve():
        MODELS.entries.pop("tcn", None)
        context = act_as_server()
        context.run_config.update({"experiment": str(file), "out": str(tmp_path / "run"), "nodes": 3})
        server_app(FutureGrid([node(number) for number in range(3)]), context)

    interrupt_in_seed(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        serve()
    serve()
    simulated = quick_run(fleet, tmp_path / "simulated", **settings)
    assert_same_scores(fl_energy.open_run(tmp_path / "run"), simulated)
