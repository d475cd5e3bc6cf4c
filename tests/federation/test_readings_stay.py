"""No reply of a client carries readings, unless the run asks for pooling."""

import json
import re
import shutil
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from flwr.app import Context, Message, RecordDict

import fl_energy
from fl_energy import InputError
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.config.schemes import Sends, capabilities_of
from fl_energy.federation.client.client_app import Clients
from fl_energy.federation.client.participant import ACTIONS, MESSAGE_TYPES, ClientSettings, Participant
from fl_energy.federation.client_apps import build_client_app
from fl_energy.federation.schemes import scheme_names
from fl_energy.federation.schemes.one_shot import UPLOAD_SAMPLE
from fl_energy.federation.schemes.pooled import UPLOAD
from fl_energy.federation.secure.handshake import REVEAL
from fl_energy.runs.paths import RunPaths
from fl_energy.workflows.execution import place_clients
from tests.fleet import edit_csv, methods, prepared_sites, quick_experiment, quick_run, write_fleet
from tests.wire import Wire

METHODS = [
    f"{'ffnn' if 'networks' in capabilities_of(name).models else 'lightgbm'}:{name}"
    for name in scheme_names()
    # A newcomer trains as `local` does, and `fedbn` as `fedper`.
    if not capabilities_of(name).pools_readings and name not in ("join", "zero-shot", "fedbn")
] + [
    {"method": "narx:fedavg", "clustering": {"by": "hyperparameters", "trials": 2, "epochs": 1}},
    {"method": "narx:one-shot", "one_shot": {"synthesis": "unrolled", "steps": 2, "iterations": 3}},
]
QUICK = {"one_shot": {"teacher_epochs": 1, "server_epochs": 1}, "federation__rounds": 1, "data__kind": "load"}


@pytest.fixture(scope="module")
def marked(tmp_path_factory):
    """Every reading is a marker: no two are alike, and none is round."""
    folder, rng = write_fleet(tmp_path_factory.mktemp("marked"), names=("alder", "birch")), np.random.default_rng(1)
    for file in folder.glob("site[0-9].csv"):
        edit_csv(file, lambda table: table.assign(power=table["power"] + rng.uniform(0.5, 1.5, len(table))))
    return folder


@pytest.fixture
def replies(monkeypatch):
    """All that any client answers, errors included, as (request, reply)."""
    heard, answer_all = [], Clients.answer_all

    def listen(self, deliveries):
        asked = [(message.metadata.message_type, Wire.of(message)) for message, _ in deliveries]
        answers = answer_all(self, deliveries)
        told = [Wire(facts={"error": one.error.reason}) if one.has_error() else Wire.of(one) for one in answers]
        heard.extend((*request, reply) for request, reply in zip(asked, told, strict=True))
        return answers

    monkeypatch.setattr(Clients, "answer_all", listen)
    return heard


def written_in(reply):
    return np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", json.dumps([reply.facts, reply.numbers])), float)


def near(values, markers, tolerance):
    markers = np.sort(np.abs(markers))
    after = np.clip(np.searchsorted(markers, np.abs(values)), 1, len(markers) - 1)
    return np.minimum(*(np.abs(np.abs(values) - markers[at]) for at in (after - 1, after))) < tolerance


def leaks(replies, folder):
    """The message types in whose replies a reading appears, raw or scaled."""
    sites = prepared_sites(quick_experiment(folder, **QUICK))[1].values()
    raw = np.concatenate([site.features.series.measured for site in sites])
    markers = np.concatenate(
        [raw, *(site.features.profile.target.scale(site.features.series.measured) for site in sites)]
    )
    markers, found = markers[markers % 1 > 0], set()
    for kind, _, reply in replies:
        # Among thousands of weights, one may meet a marker by chance.
        in_arrays = sum(
            np.isin(array, markers.astype(array.dtype)).sum() for array in reply.arrays.values() if array.itemsize >= 4
        )
        if in_arrays > 2 or near(written_in(reply), markers, 1e-10).any() or str(folder) in json.dumps(reply.facts):
            found.add(kind)
    return found


def isolated_rows(rows, readings):
    """How many differences between two scores' sums of errors are a reading, or the step from one to another."""
    sums = np.array([row["n"] * row["mbe"] for row in rows])
    differences = np.array([one - other for one, other in combinations(sums, 2) if abs(one - other) > 1e-6] or [1e9])
    return int(
        near(differences, np.concatenate([readings, np.subtract.outer(readings, readings).ravel()]), 1e-11).sum()
    )


def scores_in(replies, site):
    told = [reply.facts.get("sites", {}).get(site) for kind, _, reply in replies if kind == "evaluate.score"]
    return [row for one in told if one for row in (one["overall"], *one["test"])]


def test_no_reply_of_any_action_holds_a_reading_or_isolates_one(marked, tmp_path, replies):
    experiment = quick_experiment(marked, methods=METHODS, horizon=6, out=tmp_path / "run", **QUICK)
    fl_energy.run(experiment, quiet=True)
    readings, scores = pd.read_csv(marked / "site0.csv")["power"].to_numpy()[-110:], scores_in(replies, "alder")
    assert len(scores) > 7 * len(METHODS)
    assert isolated_rows(scores, readings) == 0

    requests = {kind: request for kind, request, _ in replies}

    # Seven clients make two regions of neighbours: by their sketches, and then by their coordinates.
    among = {"features": {"neighbours": True, "fewest_neighbours": 3, "largest_region": 6}, "methods": ["ffnn:local"]}
    for number, columns in enumerate((["site", "file"], ["site", "file", "latitude", "longitude"])):
        folder = shutil.copytree(marked, tmp_path / f"seven{number}")
        sites = pd.concat([pd.read_csv(folder / "sites.csv")] * 4).head(7).assign(site=list("abcdefg"))
        sites[columns].to_csv(folder / "sites.csv", index=False)
        quick_run(folder, tmp_path / f"among{number}", **QUICK | among)

    quick_run(folder, tmp_path / "total", methods=["lightgbm:local"], total=True, federation__secure=True, **QUICK)
    tolerant = {"federation__secure": True, "federation__tolerate": True}
    quick_run(marked, tmp_path / "tolerant", methods=["ffnn:fedavg"], **QUICK | tolerant)

    # Every action then gets every kind of request, so that one which no scheme above uses is covered too.
    ((client, _),) = place_clients(experiment, {"again": RunPaths(tmp_path / "run")})[0].values()
    app = build_client_app({"again": [replace(client, scratch=True)]}, Parcel.of([]))
    for action in ACTIONS.keys() - {kind for kind, *_ in replies}:
        for request in requests.values():
            message = Message(request.to_records(), 2, action, group_id="again")
            app.answer_all([(message, Context(1, 2, {"partition-id": 0}, RecordDict(), {}))])
    assert {kind for kind, *_ in replies} == set(ACTIONS) and leaks(replies, marked) == set()
    answered = {kind for kind, _, reply in replies if "error" not in reply.facts}
    unasked = (Sends.READINGS, Sends.PUBLIC_COLUMNS)
    # Shares are revealed only after a dropout. What only remote sites answer is searched in tests/deployment.
    elsewhere = {REVEAL.name} | {name for name, action in ACTIONS.items() if ".workflows." in action.__module__}
    assert answered >= {name for name, kind in MESSAGE_TYPES.items() if kind.sends not in unasked} - elsewhere


def test_the_same_searches_do_find_pooled_readings_and_leads_on_their_own_rows(marked, tmp_path, replies):
    quick_run(marked, tmp_path, methods=["ffnn:pooled"], horizon=6, split__same_rows=False, **QUICK)
    readings = pd.read_csv(marked / "site0.csv")["power"].to_numpy()[-110:]
    assert leaks(replies, marked) == {UPLOAD.name} and isolated_rows(scores_in(replies, "alder"), readings) > 0


@pytest.mark.parametrize(
    ("issue", "horizon", "overlap"),
    [([], 3, True), ("10:00", 24, False), ("10:00", 48, True), ("04:00,16:00", 24, True)],
)
def test_leads_that_share_target_times_leave_only_rounded(tmp_path, replies, issue, horizon, overlap):
    times = pd.date_range("2023-01-20", "2023-04-10", freq="h", tz="UTC").delete(range(900, 906))
    frame = pd.DataFrame({"power": np.random.default_rng(0).uniform(size=len(times))}, times)
    settings = {"horizon": horizon, "issue": issue, "split__train": 0.3, "methods": ["climatology"]}
    run = fl_energy.run(quick_experiment(None, out=tmp_path, **settings), data={"home": frame}, quiet=True)
    assert run.predictions("climatology")["time"].duplicated().any() == overlap
    overall, *leads = scores_in(replies, "home")[-horizon - 1 :]
    exact = run.metrics.query("method == 'climatology'")["nrmse"]
    assert [row["nrmse"] for row in leads] == pytest.approx([float(f"{one:.2g}") if overlap else one for one in exact])
    assert overall["nrmse"] == pytest.approx(run.summary().loc["climatology", "nrmse"])


def test_an_error_leaves_its_cause_in_the_sites_log(own_fleet, tmp_path, replies, monkeypatch):
    def crash(*_):
        raise ValueError(f"31.4159 at {own_fleet}")

    monkeypatch.setitem(ACTIONS, "train", crash)
    with pytest.raises(fl_energy.RunError, match=r"31\.4159"):
        quick_run(own_fleet, tmp_path / "crashed")
    edit_csv(
        own_fleet / "site1.csv",
        lambda table: table.assign(power=table["power"].astype(str).mask(table.index == 9, "27.1828x")),
    )
    with pytest.raises(InputError, match=r"27\.1828x"):
        quick_run(own_fleet, tmp_path / "unread")
    told = json.dumps([reply.facts for *_, reply in replies])
    assert "met ValueError" in told and not re.search(r"31\.4159|27\.1828|Traceback|\.py|\.csv", told)


def test_one_shot_is_refused_where_its_windows_would_be_the_series(marked, tmp_path, replies):
    with pytest.raises(InputError, match="synthetic ones would be its readings"):
        quick_run(marked, tmp_path, methods=["ffnn:one-shot"], window=300, **QUICK)
    assert not any(reply.arrays for *_, reply in replies)


def test_replies_do_not_grow_with_the_readings(tmp_path, wiretap):
    sizes = []
    for days in (20, 60):
        wiretap.clear()
        quick_run(
            write_fleet(tmp_path / f"data{days}", days),
            tmp_path / f"run{days}",
            methods=methods("finetune"),
            data__kind="load",
        )
        sizes.append(
            [(kind, written_in(reply).size, *map(np.size, reply.arrays.values())) for kind, _, reply, _ in wiretap]
        )
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("action", [UPLOAD, UPLOAD_SAMPLE])
def test_a_client_that_does_not_pool_refuses_to_upload(tmp_path, action):
    client = Participant(ClientSettings("alder", [], RunPaths(tmp_path), may_pool=False))
    with pytest.raises(InputError, match="does not pool its readings"):
        ACTIONS[action.name](client, None)
