import math
import shutil

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.federation.client import participant
from fl_energy.privacy.spending import Release, epsilon_of, total_epsilon
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod
from fl_energy.storage import Snapshot
from tests.fleet import edit_csv, quick_run
from tests.nodes import ask, deploy
from tests.plugins.samples import TCN
from tests.test_resume import interrupt_at_checkpoint
from tests.wire import Wire

PLAIN = {"methods": ["ffnn:fedavg"], "federation__rounds": 2, "data__kind": "load"}
PRIVATE = PLAIN | {"privacy": {"mode": "client-gaussian", "epsilon": 4}}


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


@pytest.fixture
def node(fleet, tmp_path, home):
    table = pd.read_csv(fleet / "site0.csv").merge(pd.read_csv(fleet / "weather" / "station.csv"))
    table.assign(occupied=table.index % 7).to_csv(tmp_path / "mill.csv", index=False)
    return {"data": tmp_path / "mill.csv"}


@pytest.fixture(scope="module")
def task(fleet, tmp_path_factory):
    run = quick_run(fleet / "site0.csv", tmp_path_factory.mktemp("run"), **PRIVATE)
    task = FittedMethod.load(RunPaths(run.path), "ffnn:fedavg").task
    return task.but(layout=task.layout.but(past_only=["cloud"]))


def training(task, number=1, **facts):
    return Wire(
        {"vector": task.network.initial},
        facts={"task": task, "server-round": number, "noise": 2.0, "clip": 0.1, "steps": 1} | facts,
    )


@pytest.mark.parametrize(
    ("policy", "settings", "rule"),
    [
        ("columns: [power, cloud]", PLAIN | {"features__covariates": ["occupied"]}, "columns"),
        ("columns: [power]", PLAIN | {"data__target": "occupied"}, "columns"),
        ("columns: [power]", PLAIN | {"data__derived": {"power": {"add": ["occupied"]}}}, "columns"),
        ("columns: [power]", PLAIN | {"data__format__site_column": "occupied"}, "columns"),
        ("start: 2023-03-08", PLAIN | {"data__start": "2023-03-06"}, "start"),
        ("end: 2023-03-20", PLAIN | {"data__end": "2023-03-22"}, "end"),
        ("schemes: [local]", PLAIN, "schemes"),
        ("schemes: [fedavg]", PLAIN | {"clustering__by": "updates"}, "schemes"),
        ("plugins: []", PLAIN | {"methods": ["tcn:fedavg"], "plugins": [TCN]}, "plugins"),
        ("budget: 10", PLAIN, "budget"),
        ("budget: 10", PLAIN | {"discreet": True}, "budget"),
        ("budget: 10", PRIVATE | {"privacy__repeatable": True}, "budget"),
        ("budget: 10", PRIVATE | {"privacy__mode": "site"}, "modes"),
        ("budget: 3", PRIVATE, "budget"),
        ("largest_epsilon: 6", PRIVATE | {"methods": ["ffnn:fedavg", "ffnn:ditto"]}, "largest_epsilon"),
        ("least_noise: 1", PRIVATE | {"privacy__noise": 1.5, "privacy__neighbours": "remove"}, "least_noise"),
    ],
)
def test_a_run_outside_the_policy_is_refused_by_its_rule_before_any_action(
    node, home, tmp_path, monkeypatch, policy, settings, rule
):
    (home / "policy.yaml").write_text(policy)
    for name in participant.ACTIONS:
        monkeypatch.setitem(participant.ACTIONS, name, lambda *_: pytest.fail("an action ran"))
    with pytest.raises(InputError, match=f"'mill' refuses, by its policy's rule '{rule}'"):
        deploy([node | {"plugins": TCN}], tmp_path / "run", **settings)


def test_a_run_within_it_sees_only_what_is_allowed(node, home, tmp_path):
    (home / "policy.yaml").write_text(
        "{columns: [power, cloud], start: 2023-03-07, diagnostics: no, coarse_scores: yes}"
    )
    deploy([node], tmp_path / "run", **PLAIN)
    run = fl_energy.open_run(tmp_path / "run")
    assert (
        run.stored.layout.past_only == ["cloud"]
        and run.record["sites"]["mill"]["periods"]["train"][0][:10] == "2023-03-07"
    )
    assert not run.methods["ffnn:fedavg"]["diagnostics"] and not run.record["sites"]["mill"]["counts"]
    for value in [*run.metrics["nrmse"], *run.site_metrics["nrmse"], *run.history["validation_loss"]]:
        assert value == pytest.approx(float(f"{value:.2g}"), rel=1e-9)
    (home / "policy.yaml").write_text("fewest_rows: 60")
    with pytest.raises(InputError, match="'fewest_rows': its validation period"):
        deploy([node], tmp_path / "other", **PLAIN)


def test_a_server_that_lies_is_refused_all_the_same(node, home, task):
    (home / "policy.yaml").write_text("{budget: 6, least_noise: 1, columns: [power, cloud], schemes: [fedavg, local]}")
    local, peeking = task.with_method(scheme="local"), task.but(layout=task.layout.but(past_only=["occupied"]))
    for action, content, rule in (
        *(("train", training(task, noise=noise), "least_noise") for noise in (0.0, -3.0, math.nan)),
        ("train", training(task, clip=math.inf), "least_noise"),
        ("train", training(local), "least_noise"),
        ("train", training(task.with_method(scheme=None)), "least_noise"),
        ("train", training(peeking), "columns"),
        *(
            (action, Wire(facts={"task": task}), "least_noise")
            for action in ("evaluate", "train.trees", "train.synthesise")
        ),
    ):
        assert f"rule '{rule}'" in ask(node, action, content).error.reason
    assert set(fl_energy.ledger().messages["kind"]) == {"refusal"} and not fl_energy.ledger().epsilon
    replies = [ask(node, "train", training(task), run=f"run{number}") for number in range(4)]
    assert [reply.has_content() for reply in replies] == [True, True, True, False]
    assert "rule 'budget'" in replies[3].error.reason
    assert ask(node, "train", training(task), run="run0").has_content() and len(fl_energy.ledger().trainings) == 3


def test_the_budget_holds_over_runs_a_resume_and_a_moved_file(node, home, tmp_path, monkeypatch, capsys):
    (home / "policy.yaml").write_text("budget: 8")
    deploy([node], tmp_path / "first", **PRIVATE)
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        deploy([node], tmp_path / "second", **PRIVATE)
    with pytest.raises(InputError, match=r"privacy\.epsilon was 4\.0, and is 2\.0"):
        deploy([node], tmp_path / "second", **PRIVATE | {"privacy__epsilon": 2})
    deploy([node], tmp_path / "second", **PRIVATE)
    account = fl_energy.ledger()
    assert account.epsilon == {"mill": pytest.approx(8, rel=1e-3)} and account.trainings["releases"].tolist() == [2, 2]
    entry = fl_energy.open_run(tmp_path / "first").methods["ffnn:fedavg"]
    of_first = account.messages.query("method == 'ffnn:fedavg'").groupby("run", sort=False)["bytes"].sum().iloc[0]
    assert of_first == entry["bytes_up"]
    moved = {"data": shutil.copy(node["data"], home)}
    with pytest.raises(InputError, match="rule 'budget'"):
        deploy([moved], tmp_path / "third", **PRIVATE | {"privacy__epsilon": 0.1})
    capsys.readouterr()
    assert main(["ledger"]) == 0
    assert "Site 'mill' has spent epsilon 8 of a budget of 8" in capsys.readouterr().out


def test_the_charge_is_on_disk_before_the_update_can_leave(node, home, task, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Snapshot, "save", killed)
        ask(node, "train", training(task))
    assert fl_energy.ledger().trainings["releases"].tolist() == [1]
    (home / "ledger.sqlite").write_bytes(b"not a database" * 100)
    assert ask(node, "train", training(task)).has_error()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("policy.yaml", "budgit: 3", "Did you mean 'budget'"),
        ("policy.yaml", "budget:", "has no value"),
        ("policy.yaml", "budget: 3\nbudget: 30", "given twice"),
        ("policy.yaml", "# budget: 3", "holds no keys"),
        ("policy.yaml", "budget: .inf", "finite"),
        ("policy.yaml", "modes: [client-gausian]", "client-gaussian"),
        ("policy.yml", "budget: 3", "looks like a policy"),
        ("Polcy.yaml", "budget: 3", "looks like a policy"),
    ],
)
def test_a_misspelt_policy_never_falls_open(node, home, task, capsys, name, text, cause):
    (home / name).write_text(text)
    assert "refuses everything" in ask(node, "train", training(task)).error.reason
    assert main(["policy"]) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize("key", ["policy", "polcy"])
def test_nor_does_a_node_config_that_misses_it(node, task, key):
    assert "refuses everything" in ask(node | {key: "/no/such.yaml"}, "train", training(task)).error.reason


def test_scores_of_nearly_the_same_rows_turn_coarse(node, tmp_path):
    def persistence(name):
        deploy([node], tmp_path / name, **PLAIN | {"methods": [], "split": {"train": "10d", "validation": "3d"}})
        return fl_energy.open_run(tmp_path / name).site_metrics["nrmse"][0]

    first = persistence("first")
    assert first == persistence("again") != float(f"{first:.2g}")
    edit_csv(node["data"], lambda table: table.head(-1))
    assert persistence("shorter") == float(f"{first:.2g}")


@given(st.lists(st.floats(0.5, 20), min_size=1, max_size=6))
def test_the_sites_account_is_the_gaussian_mechanisms(noises):
    """Balle and Wang (2018)."""
    mu, releases = math.sqrt(sum(noise**-2 for noise in noises)), [Release("client-gaussian", one) for one in noises]
    expected = brentq(lambda e: norm.cdf(mu / 2 - e / mu) - math.exp(e) * norm.cdf(-mu / 2 - e / mu) - 1e-5, 0, 100)
    assert epsilon_of(releases, 1e-5) == pytest.approx(expected, rel=1e-6)
    assert total_epsilon([releases, [Release("client-laplace", 4)] * 2], 1e-5) == pytest.approx(expected + 0.5)
