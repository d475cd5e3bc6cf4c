import shutil
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fl_energy
from fl_energy import InputError
from fl_energy.config.federation_settings import FederationSettings
from fl_energy.federation.aggregation.compression import packed, unpacked
from fl_energy.federation.client.client_app import Clients
from fl_energy.federation.protocol.messages import payload_bytes
from tests.algorithms.line import Problem, line_of
from tests.deployment.hub import federation
from tests.fleet import quick_run
from tests.plugins.samples import plugin_file

CHANGES = arrays(np.float32, st.integers(1, 1200), elements=st.floats(-100, 100, width=32, allow_subnormal=False))


@given(CHANGES, st.integers(0, 9))
def test_eight_bits_miss_by_at_most_a_step(change, seed):
    again = unpacked(packed(change, FederationSettings(compression="int8"), seed), len(change))
    assert abs(again - change).max() <= abs(change).max() / 127 * 1.001


@given(CHANGES, st.floats(0.01, 1))
def test_top_k_sends_only_the_largest(change, share):
    again = unpacked(packed(change, FederationSettings(compression="top-k", top_k=share), 0), len(change))
    assert np.count_nonzero(again) <= (count := int(np.ceil(share * len(change))))
    assert (abs(change[again != 0]) >= np.sort(abs(change))[-count]).all()


@given(st.binary(max_size=60))
def test_other_bytes_are_no_change(content):
    with pytest.raises(ValueError):
        unpacked(np.frombuffer(content, np.uint8), 700)


def test_what_top_k_leaves_out_is_sent_later(unlike, tmp_path):
    problem = Problem(unlike, 4, data__kind="load")
    shared, unsent = np.zeros(2), dict.fromkeys(problem.sites, 0)
    for _ in range(problem.rounds):
        due = {site: problem.descend(site, shared) - shared + unsent[site] for site in unsent}
        sent = {site: one * (abs(one) == abs(one).max()) for site, one in due.items()}
        shared, unsent = shared + problem.mean(sent), {site: due[site] - sent[site] for site in due}
    run = problem.run("fedavg", tmp_path, federation__compression="top-k", federation__top_k=0.5)
    assert line_of(run) == pytest.approx(shared, abs=1e-5) and all(shared)


def test_the_bytes_counted_are_those_that_travel_and_weights_go_down_once(fleet, tmp_path, monkeypatch):
    down, up, answer_all = [], [], Clients.answer_all

    def listen(self, deliveries):
        answers = answer_all(self, deliveries)
        if deliveries[0][0].metadata.message_type in ("train", "evaluate"):
            down.extend(payload_bytes(message) for message, _ in deliveries)
            up.extend(map(payload_bytes, answers))
        return answers

    monkeypatch.setattr(Clients, "answer_all", listen)
    settings = {"methods": ["ffnn:fedavg"], "models__ffnn__dense": [128, 128], "federation__compression": "int8"}
    run = quick_run(fleet, tmp_path, **settings)
    rounds, size = run.history, 3 * 4 * sum(one.numel() for one in run.model("ffnn:fedavg", "alder").parameters())
    assert [rounds["bytes_down"].sum(), rounds["bytes_up"].sum()] == [sum(down), sum(up)]
    assert (rounds["bytes_down"] / size).tolist() == pytest.approx([2, 1, 1], abs=0.15)
    assert (rounds["bytes_up"] < size / 3.8).all()


def test_a_client_that_has_lost_its_weights_is_sent_them_again(fleet, tmp_path, monkeypatch):
    kept, answer_all = quick_run(fleet, tmp_path / "kept"), Clients.answer_all

    def forget(self, deliveries):
        for folder in list((tmp_path / "lost").rglob("held")):
            shutil.rmtree(folder)
        return answer_all(self, deliveries)

    monkeypatch.setattr(Clients, "answer_all", forget)
    lost = quick_run(fleet, tmp_path / "lost")
    assert lost.predictions().equals(kept.predictions())
    assert lost.history["bytes_down"].sum() > kept.history["bytes_down"].sum()


def test_a_round_lasts_as_long_as_its_slowest_device_and_nobody_sleeps(own_fleet, tmp_path, monkeypatch):
    pd.read_csv(own_fleet / "sites.csv").assign(device_speed=[100, 1, 10]).to_csv(own_fleet / "sites.csv", index=False)
    slept, sleep = [0], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: slept.append(seconds) or sleep(min(seconds, 0.01)))
    late = {"method": "ffnn:fedavg", "label": "late", "faults": {"stragglers": 0.999, "delay": 1000}}
    hurried = {"method": "ffnn:fedavg", "label": "hurried", "federation": {"deadline": 100}}
    run = quick_run(own_fleet, tmp_path / "run", methods=["ffnn:fedavg", "ffnn:local", "ffnn:pooled", late, hurried])
    windows = [site["windows"]["train"] for site in run.record["sites"].values()]
    seconds = run.history.groupby("method")["simulated_seconds"].agg(set).to_dict()
    slowest, pooled = windows[1], sum(windows) / 100
    expected = {
        "ffnn:fedavg": slowest,
        "ffnn:local": slowest,
        "ffnn:pooled": pooled,
        "late": slowest + 1000,
        "hurried": 100,
    }
    assert all(list(seconds[label]) == pytest.approx([one] * len(seconds[label])) for label, one in expected.items())
    assert run.methods["hurried"]["missed"].keys() == {"birch"} and max(slept) < 5
    assert "Simulated time" in (run.path / "report.html").read_text()


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"federation": {"compression": "int8", "secure": True}}, "nothing to save"),
        ({"federation__compression": "int8", "methods": ["lightgbm:boosting"]}, "sends none"),
        ({"devices__speed_spread": 10}, "needs devices.speed"),
        ({"methods": ["ffnn:fedbuff"], "federation__buffer": 4}, "above the 3 clients"),
    ],
)
def test_what_would_have_no_effect_is_refused(fleet, tmp_path, settings, reason):
    with pytest.raises(InputError, match=reason):
        quick_run(fleet, tmp_path / "run", **settings)


# The site with the most windows does not answer until the run has had all its rounds.
STUCK = """
import csv, time
@fl_energy.model("stuck")
class Stuck(Plain):
    def __init__(self, shape, history=""):
        super().__init__(shape)
        self.history = history
    def forward(self, past, ahead):
        until = time.monotonic() + 60
        while self.training and len(past) > {windows} and len(Path(self.history).read_text().splitlines()) <= 6:
            assert time.monotonic() < until
            time.sleep(0.05)
        return super().forward(past, ahead)
"""


@pytest.mark.slow
@pytest.mark.by_hand
def test_on_ray_fedbuff_does_not_wait_for_a_client_that_is_stuck(unlike, tmp_path):
    settings = {
        "methods": ["stuck:fedbuff"],
        "plugins": [plugin_file(tmp_path, STUCK.format(windows=380))],
        "models": {"stuck": {"history": str(tmp_path / "run" / "history.csv")}},
        "training__batch_size": 1000,
        "federation": {"rounds": 6, "buffer": 1},
    }
    run = quick_run(unlike, tmp_path / "run", runtime="ray", data__kind="load", **settings)
    assert run.history["clients"].tolist() == [1] * 6 and np.isfinite(run.summary().loc["stuck:fedbuff", "nrmse"])


@pytest.mark.slow
@pytest.mark.by_hand
def test_at_real_sites_fedbuff_does_not_wait_and_only_named_algorithms_run(tmp_path, monkeypatch):
    with federation(tmp_path, ["alder", "birch", "cedar"]) as made:
        settings = {"methods": ["ffnn:fedper", "ffnn:scaffold"], "federation.compression": "top-k"}
        real, simulated = made.run("real", **settings), made.simulate("simulated", **settings)
        assert real.summary()["nrmse"].tolist() == pytest.approx(simulated.summary()["nrmse"].tolist(), rel=1e-4)
        assert set(fl_energy.forecast(real, method="ffnn:fedper", now="2023-04-10 10:00")["status"]) == {"ok"}

        answer, history = made.nodes["cedar"].answer, tmp_path / "buffered" / "history.csv"

        def held_up(message, header):
            while message.metadata.message_type == "train.buffered" and len(pd.read_csv(history)) < 6:
                time.sleep(0.05)
            return answer(message, header)

        monkeypatch.setattr(made.nodes["cedar"], "answer", held_up)
        run = made.run("buffered", methods=["ffnn:fedbuff"], federation={"rounds": 6, "buffer": 2})
        assert run.history["clients"].tolist() == [2] * 6

        fl_energy.algorithm("mine")(type("Mine", (fl_energy.Algorithm,), {}))
        with pytest.raises(InputError, match="mine"):
            made.run("unnamed", methods=["ffnn:mine"])
