"""Each scheme's arithmetic, redone by hand from the messages it exchanged."""

import numpy as np
import pytest
from flwr.app import Message
from flwr.serverapp import strategy
from hypothesis import given
from hypothesis import strategies as st

from fl_energy.federation.protocol.records import from_array_record
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_weights
from fl_energy.runtime.flower_internals import act_as_server
from tests.federation.heard import rounds_heard, weighted_mean
from tests.fleet import SITES, flat, methods, quick_run, write_fleet
from tests.wire import Wire


@pytest.mark.parametrize("rate", [1.0, 0.4])
def test_fedavg_steps_towards_the_mean_weighted_by_windows(fleet, tmp_path, wiretap, rate):
    quick_run(fleet, tmp_path, federation__server_rate=rate)
    rounds = rounds_heard(wiretap)
    assert [count for _, count in rounds[0]["replies"].values()] == [336 - 5, 353 - 5, 370 - 5]
    for entry in rounds:
        np.testing.assert_allclose(
            entry["result"], entry["sent"] + rate * (weighted_mean(entry) - entry["sent"]), atol=1e-6
        )
    np.testing.assert_array_equal(rounds[1]["sent"], rounds[0]["result"])


def test_fedmedian_takes_the_median(fleet, tmp_path, wiretap):
    quick_run(fleet, tmp_path, methods=methods("fedmedian"))
    entry = rounds_heard(wiretap)[-1]
    np.testing.assert_array_equal(
        entry["result"], np.median([update for update, _ in entry["replies"].values()], axis=0)
    )


@pytest.mark.parametrize("scheme", ["fedadam", "fedyogi"])
def test_adaptive_servers_follow_their_recurrences(fleet, tmp_path, wiretap, scheme):
    settings = {"rounds": 3, "server_rate": 0.02, "beta_1": 0.5, "beta_2": 0.8, "tau": 0.01}
    quick_run(fleet, tmp_path, methods=methods(scheme), federation=settings)
    first = second = 0
    for number, entry in enumerate(rounds_heard(wiretap), start=1):
        change = weighted_mean(entry) - entry["sent"]
        first = 0.5 * first + 0.5 * change
        if scheme == "fedadam":
            second = 0.8 * second + 0.2 * change**2
            rate = 0.02 * (1 - 0.8 ** (number + 1)) ** 0.5 / (1 - 0.5 ** (number + 1))
        else:
            second, rate = second - 0.2 * change**2 * np.sign(second - change**2), 0.02
        np.testing.assert_allclose(entry["result"], entry["sent"] + rate * first / (second**0.5 + 0.01), atol=1e-5)
        assert entry["result"].dtype == np.float32
    assert number == 3


def test_fedprox_holds_clients_near_the_shared_model(fleet, tmp_path, wiretap):
    def drift(scheme, mu):
        wiretap.clear()
        quick_run(fleet, tmp_path / f"{scheme}{mu}", methods=methods(scheme), federation={"rounds": 1, "mu": mu})
        (entry,) = rounds_heard(wiretap)
        return np.linalg.norm(entry["replies"]["alder"][0] - entry["sent"])

    assert drift("fedavg", 10) == drift("fedprox", 0) > 3 * drift("fedprox", 10)


@given(st.lists(st.tuples(st.floats(-9, 9, width=32), st.integers(1, 10_000)), min_size=1, max_size=6))
def test_our_records_aggregate_correctly_in_flower_whatever_their_key_order(updates):
    act_as_server()
    request = Message(Wire().to_records(), 2, "train")
    replies = []
    for position, (value, count) in enumerate(updates):
        arrays = [("a", np.float32([value])), ("b", np.float32([-value]))][:: 1 if position % 2 else -1]
        replies.append(Message(Wire(dict(arrays), {"num-examples": count}).to_records(), reply_to=request))
    result = from_array_record(strategy.FedAvg().aggregate_train(1, replies)[0])
    expected = np.average([value for value, _ in updates], weights=[count for _, count in updates])
    assert list(result) == ["a", "b"]
    np.testing.assert_allclose(flat(result), [expected, -expected], atol=1e-5)


def test_a_fraction_samples_other_clients_each_round(fleet, tmp_path, wiretap):
    quick_run(fleet, tmp_path, federation={"rounds": 6, "fraction": 0.6})
    cohorts = [tuple(entry["replies"]) for entry in rounds_heard(wiretap)]
    assert {len(cohort) for cohort in cohorts} == {2} and len(set(cohorts)) > 1


def test_several_sites_on_a_client_send_one_update_and_are_scored_apart(tmp_path, wiretap):
    run = quick_run(write_fleet(tmp_path / "data", clients=["street", "farm", "street"]), tmp_path / "run")
    counts = {client: count for client, (_, count) in rounds_heard(wiretap)[0]["replies"].items()}
    assert counts == {"street": 331 + 365, "farm": 348}
    assert tuple(run.metrics["site"].unique()) == SITES


def test_a_federation_of_one_under_sgd_is_local_training(fleet, tmp_path):
    run = quick_run(fleet / "site0.csv", tmp_path, methods=methods("local", "fedavg"), training__optimizer="sgd")
    assert run.predictions("lstm:local")["forecast"].equals(run.predictions("lstm:fedavg")["forecast"])


def test_pooled_training_is_one_client_holding_every_site(tmp_path):
    data = write_fleet(tmp_path / "data", clients=["all"] * 3)
    one_step_an_epoch = {"optimizer": "sgd", "learning_rate": 0.1, "batch_size": 5000}
    run = quick_run(
        data, tmp_path / "run", methods=methods("pooled", "fedavg"), training=one_step_an_epoch, models__lstm__dropout=0
    )
    np.testing.assert_allclose(
        *(run.predictions(label)["forecast"] for label in methods("pooled", "fedavg")), atol=1e-4
    )


def test_the_best_round_is_kept_and_patience_ends_the_rounds_unless_the_last_is_asked_for(fleet, tmp_path, wiretap):
    training = {"learning_rate": 0.05, "rate_decay": 1}
    run = quick_run(fleet, tmp_path / "best", federation={"rounds": 50, "patience": 2}, training=training)
    best = run.history["validation_loss"].idxmin()
    assert len(run.history) == best + 1 + 2 < 50
    kept = load_weights(RunPaths(run.path).shared_model("lstm:fedavg"))
    np.testing.assert_array_equal(flat(kept), rounds_heard(wiretap)[best]["result"])

    wiretap.clear()
    settings = {"rounds": len(run.history), "patience": 1, "keep": "last"}
    last = quick_run(fleet, tmp_path / "last", federation=settings, training=training)
    assert last.history["validation_loss"].tolist() == run.history["validation_loss"].tolist()
    kept = load_weights(RunPaths(last.path).shared_model("lstm:fedavg"))
    np.testing.assert_array_equal(flat(kept), rounds_heard(wiretap)[-1]["result"])


def test_local_training_stops_early(fleet, tmp_path):
    run = quick_run(
        fleet, tmp_path, methods=methods("local"), training={"epochs": 200, "patience": 1, "learning_rate": 0.05}
    )
    assert 1 < run.methods["lstm:local"]["rounds"] < 50


def test_finetune_is_fedavg_and_then_personal(full_run):
    paths = RunPaths(full_run.path)
    shared = flat(load_weights(paths.shared_model("lstm:fedavg")))
    np.testing.assert_array_equal(flat(load_weights(paths.shared_model("lstm:finetune"))), shared)
    for site in SITES:
        personal = flat(load_weights(paths.personal_model("lstm:finetune", site)))
        assert 0 < np.abs(personal - shared).max() < 0.1


def test_bytes_are_the_weights_plus_a_little(fleet, tmp_path):
    run = quick_run(fleet, tmp_path, models__lstm__units=128)
    model = flat(load_weights(RunPaths(run.path).shared_model("lstm:fedavg"))).nbytes
    entry = run.methods["lstm:fedavg"]
    assert 1 < entry["bytes_up"] / (3 * 3 * model) < 1.02
    # Down: the first weights, those of each round, and the best to score.
    assert 1 < entry["bytes_down"] / ((1 + 3 + 1) * 3 * model) < 1.02
