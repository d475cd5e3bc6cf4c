"""A head and two labelled workers on loopback, each with a home of its own."""

import json
import os
import re
import shlex
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import optuna
import pandas as pd
import psutil
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.federation.client import participant
from fl_energy.federation.schemes.ditto import TRAIN_BOTH
from fl_energy.runs.paths import RunPaths
from tests.cluster.bad_line import BadLine
from tests.deployment.hub import SETTINGS, day, write_home
from tests.fleet import assert_same_scores, quick_experiment, quick_run, statuses, write_fleet
from tests.plugins.samples import TCN, TRIMMED
from tests.processes import CLUSTER_FILES, command, environment, saved, wait_until
from tests.reporting.wandb_files import offline_runs

pytestmark = [
    pytest.mark.slow,
    pytest.mark.by_hand,
    pytest.mark.skipif(sys.platform != "linux", reason="the script is for Linux"),
]

SCRIPT = CLUSTER_FILES / "local-cluster.sh"
NODES = {"alder": "north", "birch": "south"}
PRIVATE_DITTO = {"method": "lstm:ditto", "privacy": {"mode": "client-gaussian", "epsilon": 50, "repeatable": True}}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    env = environment(CLUSTER_DIR=folder)
    data = write_fleet(folder / "data", names=list(NODES))
    catalog = pd.read_csv(data / "sites.csv")
    catalog.assign(node=catalog["site"].map(NODES)).to_csv(data / "sites.csv", index=False)
    try:
        command(SCRIPT, "start", "north", "south", env=env)
        exports = shlex.split(command(SCRIPT, "env", env=env))[1::2]
        yield SimpleNamespace(folder=folder, data=data, env=env | dict(line.split("=", 1) for line in exports))
    finally:
        command(SCRIPT, "stop", env=env)


def processes_of_head(cluster):
    return psutil.Process(int((cluster.folder / "head.pid").read_text())).children()


def assert_no_results_are_left_about(cluster):
    words = [word for process in processes_of_head(cluster) for word in process.cmdline()]
    logs = Path(next(word for word in words if word.startswith("--log_dir=")).partition("=")[2])
    sizes = [file.stat().st_size for file in logs.glob("job-driver-*")]
    assert sizes and max(sizes) < 20_000 and not list(logs.glob("fl-energy-*"))
    assert not list(cluster.folder.glob("head/jobs/*/fetch.*"))


def test_the_head_has_no_ray_client_server_to_die_of(cluster):
    lines = [" ".join(process.cmdline()) for process in processes_of_head(cluster)]
    assert any("gcs_server" in line for line in lines) and not any("ray.util.client.server" in line for line in lines)


def test_a_job_trains_each_site_on_its_node_and_matches_one_machine(cluster, tmp_path):
    chosen = ["tcn:fedavg", "lstm:ditto"]
    file = saved(quick_experiment(cluster.data, methods=chosen, tracking__mode="offline"), tmp_path / "e.yaml")
    with BadLine(cluster.env["RAY_API_SERVER_ADDRESS"], "/logs ", ["cut", "gateway", "cut"]) as line:
        flags = ["--plugin", TCN, "--out", tmp_path / "fetched", "--address", line.url]
        output = command("fl-energy", "submit", file, *flags, env=cluster.env)
    assert output.count("lstm:ditto: 3 rounds") == 1 and "Trying again" in output and not line.faults
    assert_no_results_are_left_about(cluster)
    fetched = fl_energy.open_run(tmp_path / "fetched")
    here = quick_run(cluster.data, tmp_path / "here", methods=chosen, plugins=TCN)
    assert_same_scores(fetched, here)
    assert len(list(fetched.path.glob("wandb/*/*.wandb"))) == len(fetched.methods)
    artifacts = [artifact for tracked in offline_runs(fetched.path) for artifact in tracked["artifacts"]]
    paths = [Path(entry.local_path) for artifact in artifacts for entry in artifact.manifest.contents]
    assert paths and all(path.is_relative_to(fetched.path) and path.is_file() for path in paths)
    assert "Forecast against actual" not in (fetched.path / "report.html").read_text()
    assert not list(fetched.path.rglob("*.parquet")) and not list(fetched.path.rglob("*alder*"))
    with pytest.raises(InputError, match="keep their models on their own machines"):
        fl_energy.forecast(fetched, cluster.data)

    for number, (site, node) in enumerate(NODES.items()):
        (own,) = (cluster.folder / node / "runs" / fetched.record["id"]).iterdir()
        assert RunPaths(own).site_predictions("lstm:ditto", site).exists()
        for label in chosen:
            forecasts = [fl_energy.forecast(run, cluster.data / f"site{number}.csv", label) for run in (own, here)]
            pd.testing.assert_frame_equal(*forecasts, rtol=1e-4)


def test_pinned_sites_forecast_score_update_and_join_as_on_one_machine(cluster, tmp_path):
    def catalog(folder, nodes):
        (tmp_path / folder).mkdir()
        rows = [f"{name},{tmp_path}/{name}.csv,{node}\n" for name, node in nodes.items()]
        (tmp_path / folder / "sites.csv").write_text("site,file,node\n" + "".join(rows))
        return tmp_path / folder

    def advance(until):
        for name in (*nodes, "cedar"):
            write_home(tmp_path / f"{name}.csv", until)

    def on_the_cluster(*words, status=0):
        return command(
            "fl-energy", *words, "--address", cluster.env["RAY_ADDRESS"], env=cluster.env, cwd=tmp_path, status=status
        )

    nodes, settings = NODES | {"beech": "south"}, SETTINGS | {"total": True}
    data, newcomer, file = catalog("data", nodes), catalog("new", {"cedar": "north"}), tmp_path / "e.yaml"
    file.write_text(json.dumps(settings))
    advance(40)
    on_the_cluster("run", file, "--data", data, "--out", "first")
    here = fl_energy.run(settings, {"runtime": "inline", "out": tmp_path / "here"}, data=data, quiet=True)
    advance(54)
    on_the_cluster("forecast", "first", "--now", day(54), "--out", "told.csv")
    told = pd.read_csv(tmp_path / "told.csv")
    assert statuses(told) == dict.fromkeys([*nodes, "total"], "ok")
    kept = pd.concat([*map(pd.read_csv, sorted(cluster.folder.glob("*th/clients/*/forecast.csv"))), told.dropna()])
    assert list(kept["forecast"]) == pytest.approx(list(fl_energy.forecast(here, data)["forecast"]), rel=1e-4)

    scored = fl_energy.score(here, data)
    on_the_cluster("score", "first", "--out", "score", status=3 * bool(scored.drifted))
    told = pd.read_csv(tmp_path / "score" / "by_site.csv")
    expected = scored.by_site.merge(told[["method", "site"]])
    pd.testing.assert_frame_equal(told.filter(regex="^n"), expected.filter(regex="^n"), check_dtype=False, rtol=1e-4)

    on_the_cluster("update", "first", "--out", "second")
    updated = fl_energy.update(here, data, out=tmp_path / "updated", quiet=True)
    assert_same_scores(fl_energy.open_run(tmp_path / "second"), updated, by_lead=False)

    on_the_cluster("join", "first", "--data", newcomer, "--out", "third")
    joined = fl_energy.join(here, newcomer, overrides={"out": tmp_path / "joined"}, quiet=True)
    third = fl_energy.open_run(tmp_path / "third")
    # The ledger of its node has another site's scores of nearly these days, so it tells two digits.
    assert list(third.site_metrics["nrmse"]) == pytest.approx(list(joined.site_metrics["nrmse"]), rel=0.05)
    assert third.stored.far_sites


def test_the_jobs_api_wants_the_token(cluster, tmp_path):
    (tmp_path / "token").write_text("0" * 64)
    stranger = cluster.env | {"RAY_AUTH_TOKEN_PATH": str(tmp_path / "token")}
    assert "refused the request" in command("fl-energy", "job", "status", "0123abcd", env=stranger, status=2)
    assert "has no job 0123abcd" in command("fl-energy", "job", "status", "0123abcd", env=cluster.env, status=2)


def test_a_fetch_is_private_on_the_head_and_one_that_breaks_leaves_nothing(cluster, tmp_path):
    out = cluster.folder / "head" / "jobs" / "0000beef" / "out"
    fetch = ["fl-energy", "job", "fetch", "0000beef", "--out", tmp_path / "fetched"]
    assert "has no results to give" in command(*fetch, env=cluster.env, status=2)
    out.mkdir(parents=True)
    (out / "large").write_bytes(content := os.urandom(50_000_000))
    modes = []

    def note_mode():
        modes.extend(folder.stat().st_mode & 0o777 for folder in out.parent.glob("fetch.*"))

    with BadLine(cluster.env["RAY_API_SERVER_ADDRESS"], "/logs/file", ["half"], note_mode) as line:
        assert "did not arrive whole" in command(*fetch, "--address", line.url, env=cluster.env, status=1)
    assert modes == [0o700] and not (tmp_path / "fetched").exists()
    command(*fetch, env=cluster.env)
    assert (tmp_path / "fetched" / "large").read_bytes() == content
    assert_no_results_are_left_about(cluster)


def test_a_label_that_no_node_has(cluster, tmp_path):
    (tmp_path / "sites.csv").write_text("site,file,node\na,/only/there.csv,east\n")
    flags = ["--target", "power", "--address", "auto", "--out", tmp_path / "run"]
    output = command("fl-energy", "run", tmp_path / "sites.csv", *flags, env=cluster.env, status=2)
    assert "No node is labelled site=east; the cluster has 'site=north', 'site=south'" in output


def test_a_job_on_a_shared_disk_is_stopped_resumed_and_fetched(cluster, fleet, tmp_path):
    slow = {"faults": {"stragglers": 0.9, "delay": 3}, "federation__rounds": 8}
    own = {
        "methods": "tcn:trimmed",
        "plugins": [TCN, shutil.copy(TRIMMED, tmp_path / "it's $mine.py")],
        "seeds": [0, 1],
    }
    file = saved(quick_experiment(fleet, **slow, **own), tmp_path / "e.yaml")
    job = command("fl-energy", "submit", file, "--detach", env=cluster.env).split()[0]
    out = cluster.folder / "head" / "jobs" / job / "out"
    wait_until(RunPaths(out / "seed-0").server_checkpoint("tcn:trimmed").exists)
    assert "stopped" in command("fl-energy", "job", "stop", job, env=cluster.env)
    assert fl_energy.open_run(out).status == "interrupted"
    command("fl-energy", "job", "resume", job, env=cluster.env)
    assert "8 rounds" in command("fl-energy", "job", "logs", job, "--follow", env=cluster.env)
    command("fl-energy", "job", "fetch", job, "--out", tmp_path / "fetched", env=cluster.env)
    here = quick_run(fleet, tmp_path / "here", federation__rounds=8, **own)
    pd.testing.assert_frame_equal(fl_energy.open_run(tmp_path / "fetched").predictions(), here.predictions(), rtol=1e-5)


@pytest.mark.parametrize("pinned", [False, True])
def test_a_study_spreads_its_trials_over_the_nodes(cluster, fleet, tmp_path, pinned):
    base = json.loads(
        quick_experiment(cluster.data if pinned else fleet, methods=["tcn:ditto"], plugins=TCN).model_dump_json()
    )
    base["tracking"]["mode"] = "offline"
    space = {"models.tcn.rate": {"low": 0.001, "high": 0.02}}
    study = {"name": "s", "experiment": base, "space": space, "trials": 8, "early_stopping": False}
    (tmp_path / "s.yaml").write_text(json.dumps(study))
    command("fl-energy", "submit", tmp_path / "s.yaml", "--out", tmp_path / "study", env=cluster.env)
    trials = optuna.load_study(study_name="s", storage=f"sqlite:///{tmp_path}/study/study.db").trials
    assert {trial.user_attrs["node"] for trial in trials} == {"127.0.0.2", "127.0.0.3"}
    rate = trials[-1].params["models.tcn.rate"]
    here = quick_run(
        base["data"]["path"], tmp_path / "here", methods=["tcn:ditto"], plugins=TCN, models__tcn__rate=rate
    )
    assert trials[-1].value == pytest.approx(here.methods["tcn:ditto"]["validation_nrmse"], rel=1e-5)


def test_a_grid_is_watched_as_a_job_and_survives_a_killed_node(cluster, fleet, tmp_path):
    settings = {"methods": ["lstm:fedprox"], "federation__rounds": 300, "grid": {"federation.mu": [0.01, 0.1, 1]}}
    file = saved(quick_experiment(fleet, runtime="ray", tracking__mode="offline", **settings), tmp_path / "grid.yaml")
    job = re.search(r"\b[0-9a-f]{8}\b", command("fl-energy", "submit", file, "--detach", env=cluster.env))[0]
    wait_until(lambda: " of 300" in command("fl-energy", "job", "status", job, env=cluster.env))
    command(SCRIPT, "kill", "south", env=cluster.env)
    command(SCRIPT, "add", "south", env=cluster.env)
    assert job in command("fl-energy", "job", "list", env=cluster.env)
    logs = command("fl-energy", "job", "logs", job, "--follow", env=cluster.env)
    assert "goes on from its last round" in logs and "without tracking" not in logs
    command("fl-energy", "job", "fetch", job, "--out", tmp_path / "fetched", env=cluster.env)
    fetched, here = fl_energy.open_run(tmp_path / "fetched"), quick_run(fleet, tmp_path / "here", **settings)
    assert fetched.summary()["nrmse"].tolist() == pytest.approx(here.summary()["nrmse"].tolist(), rel=1e-5)


# As part of a plug-in, so that it runs in each actor.
NOTING_THE_WORK = """
import os
from fl_energy.federation.client import participant

def noting(kind, action):
    def noted(client, request):
        with open({log!r}, "a") as log:
            print(kind, client.settings.name, os.getpid(), os.environ.get("FL_ENERGY_HOME"), file=log)
        return action(client, request)
    return noted

for kind in ("query.offer", "train", "evaluate.score"):
    participant.ACTIONS[kind] = noting(kind, participant.ACTIONS[kind])
"""


@pytest.mark.parametrize("who_dies", ["nobody", "worker"])
def test_each_node_works_on_its_share_of_a_fleet_and_the_others_take_over(cluster, tmp_path, who_dies):
    data, log = write_fleet(tmp_path / "data", names=[f"site{at}" for at in range(8)]), tmp_path / "work.txt"
    (plugin := tmp_path / "tcn.py").write_text(TCN.read_text() + NOTING_THE_WORK.format(log=str(log)))
    settings = {"methods": ["tcn:finetune"], "plugins": [plugin]}
    where = {"runtime": "ray", "cluster__address": "auto", "out": tmp_path / "run"}
    file = saved(quick_experiment(data, **where, **settings), tmp_path / "e.yaml")
    try:
        command(sys.executable, "-c", LOSING_A_NODE, file, SCRIPT, who_dies, env=cluster.env)
    finally:
        if who_dies == "worker":
            command(SCRIPT, "add", "south", env=cluster.env)
    work = pd.read_csv(log, sep=" ", names=["kind", "site", "process", "node"])
    shares = work.groupby(["kind", work["node"].map(lambda home: Path(home).name)])["site"].agg(frozenset)
    north, south = shares["query.offer"][["north", "south"]]
    assert len(north) == len(south) == 4 and not north & south
    if who_dies == "nobody":
        assert all(shares[kind].to_dict() == {"north": north, "south": south} for kind in ("train", "evaluate.score"))
    else:
        assert work[work["kind"] == "evaluate.score"].tail(8)["node"].str.endswith("north").all()
    here = quick_run(data, tmp_path / "here", methods=["tcn:finetune"], plugins=[TCN])
    pd.testing.assert_frame_equal(fl_energy.open_run(tmp_path / "run").predictions(), here.predictions(), rtol=1e-4)


LOSING_A_NODE = """
import os, signal, subprocess, sys
import fl_energy
from fl_energy.federation.protocol.link import Link
from fl_energy.runtime.future_grid import FutureGrid

exchange, push = Link.exchange, FutureGrid.push_messages
file, script, who_dies = sys.argv[1:]

def watching(link, messages, **options):
    messages = list(messages)
    trains = messages[0].metadata.message_type in ("train", "train.ditto")
    if trains and link.tally.round == 4 and who_dies == "worker":
        subprocess.run([script, "add", "south"], check=True)
    if trains and link.tally.round == 2 and who_dies == "worker":
        FutureGrid.push_messages = dying_with_the_message_on_its_way
    replies = exchange(link, messages, **options)
    if trains and link.tally.round == 2 and who_dies == "driver":
        os.kill(os.getpid(), signal.SIGKILL)
    return replies

def dying_with_the_message_on_its_way(grid, messages):
    FutureGrid.push_messages = push
    import psutil
    with open(os.environ["CLUSTER_DIR"] + "/south.pid") as pid:
        for process in psutil.Process(int(pid.read())).children(recursive=True):
            process.suspend()
    pushed = push(grid, messages)
    subprocess.run([script, "kill", "south"], check=True)
    return pushed

Link.exchange = watching
fl_energy.run(file)
"""


def on_cluster(cluster, tmp_path, **settings):
    where = {"runtime": "ray", "cluster__address": "auto", "out": tmp_path / "run"}
    return saved(quick_experiment(cluster.data, **where, **settings), tmp_path / "e.yaml")


def test_a_killed_driver_resumes_with_personal_models_and_the_account(cluster, tmp_path):
    file = on_cluster(cluster, tmp_path, methods=[PRIVATE_DITTO], discreet=False)
    command(sys.executable, "-c", LOSING_A_NODE, file, SCRIPT, "driver", env=cluster.env, status=-signal.SIGKILL)
    command("fl-energy", "run", "--resume", tmp_path / "run", env=cluster.env)
    resumed, unbroken = (
        fl_energy.open_run(tmp_path / "run"),
        quick_run(cluster.data, tmp_path / "here", methods=[PRIVATE_DITTO], discreet=False),
    )
    assert_same_scores(resumed, unbroken)
    assert resumed.methods["lstm:ditto"]["privacy"] == unbroken.methods["lstm:ditto"]["privacy"]


def test_a_killed_worker_misses_rounds_and_rejoins_with_its_state(cluster, tmp_path, monkeypatch):
    chosen = ["lstm:fault-tolerant", PRIVATE_DITTO | {"federation": {"tolerate": True}}]
    settings = {"methods": chosen, "federation__rounds": 5}
    command(
        sys.executable,
        "-c",
        LOSING_A_NODE,
        on_cluster(cluster, tmp_path, **settings),
        SCRIPT,
        "worker",
        env=cluster.env,
    )
    run = fl_energy.open_run(tmp_path / "run")
    for label in ("lstm:fault-tolerant", "lstm:ditto"):
        assert run.methods[label]["missed"] == {"birch": {"unreachable": [2, 3]}}
    assert (
        '>birch</td><td class="text">unreachable</td><td class="text wrap">2, 3<'
        in (run.path / "report.html").read_text()
    )

    train = participant.ACTIONS[TRAIN_BOTH.name]

    def absent(client, request):
        if client.settings.name == "birch" and request.round in (2, 3):
            raise ConnectionError
        return train(client, request)

    monkeypatch.setitem(participant.ACTIONS, TRAIN_BOTH.name, absent)
    here = quick_run(cluster.data, tmp_path / "here", **settings | {"methods": chosen[1:]})
    # Under privacy, a site's scores leave it rounded.
    for site, node in NODES.items():
        (own,) = (cluster.folder / node / "runs" / run.record["id"]).iterdir()
        there = pd.read_parquet(RunPaths(own).site_predictions("lstm:ditto", site))
        pd.testing.assert_frame_equal(there, here.predictions("lstm:ditto", site), rtol=1e-4)
    assert run.methods["lstm:ditto"]["privacy"] == here.methods["lstm:ditto"]["privacy"]
