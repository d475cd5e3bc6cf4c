"""Any Flower strategy as a scheme."""

import itertools
import random
from collections import Counter, defaultdict, deque

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord
from flwr.serverapp import strategy as flower
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import trim_mean

import fl_energy
from fl_energy import InputError
from fl_energy.storage import Snapshot
from fl_energy.training.stored_state import restored, stored
from tests.federation.heard import rounds_heard, weighted_mean
from tests.fleet import flat, quick_run, write_fleet
from tests.plugins.samples import TRIMMED, initial_weights, shared_weights
from tests.test_resume import assert_resumes

PRIVATE = {"privacy": {"noise": 0.1, "repeatable": True}}


def register(make):
    fl_energy.strategy("mine")(lambda: make())


def test_the_example_takes_a_trimmed_mean(tmp_path, wiretap):
    data = write_fleet(tmp_path / "data", days=8, names=list("abcde"))
    run = quick_run(data, tmp_path / "run", plugins=TRIMMED, methods="ffnn:trimmed", strategies__trimmed__beta="0.25")
    assert run.config.strategies.of_plugins == {"trimmed": {"beta": "0.25"}}
    for entry in rounds_heard(wiretap):
        expected = trim_mean([update for update, _ in entry["replies"].values()], 0.25)
        np.testing.assert_allclose(entry["result"], expected, atol=1e-6)
        assert not np.allclose(expected, weighted_mean(entry), atol=1e-4)


def test_flowers_fedprox_as_a_plug_in_is_ours(fleet, tmp_path):
    fl_energy.strategy("mine")(flower.FedProx)
    settings = {"strategies__mine__proximal_mu": 0.5, "federation__mu": 0.5}
    run = quick_run(fleet, tmp_path, methods="ffnn:mine,ffnn:fedprox,ffnn:fedavg", **settings)
    mine, ours, other = (flat(shared_weights(run, label)) for label in list(run.methods)[3:])
    np.testing.assert_allclose(mine, ours, atol=1e-6)
    assert not np.allclose(mine, other, atol=1e-3)


def test_one_client_is_enough(fleet, tmp_path):
    run = quick_run(fleet / "site0.csv", tmp_path, plugins=TRIMMED, methods="ffnn:trimmed")
    assert run.history["clients"].tolist() == [1, 1, 1]


class FrozenFirstLayer(flower.FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.first = arrays["layers.0.weight"]
        config["lr"] = 0.1
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        arrays, _ = super().aggregate_train(server_round, replies)
        arrays["layers.0.weight"] = self.first
        return arrays, None


def test_it_sees_layers_by_name_and_is_told_what_clients_ignore(fleet, tmp_path):
    register(FrozenFirstLayer)
    run = quick_run(fleet, tmp_path, methods="ffnn:mine")
    before, after = initial_weights(run, "ffnn:mine"), shared_weights(run, "ffnn:mine")
    assert [name for name in before if np.array_equal(before[name], after[name])] == ["layers.0.weight"]
    assert "sends 'lr', which clients do not read" in run.record["warnings"][0]


class Scaled(flower.FedAvg):
    """Each round's model hangs on what `factor` remembers."""

    def __init__(self, state, factor):
        super().__init__()
        self.state, self.factor = state, factor

    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        factor = np.float32(1 - 0.01 * self.factor(self.state, replies))
        return ArrayRecord({name: Array(array.numpy() * factor) for name, array in arrays.items()}), metrics


def count_by_node(seen, replies):
    seen.update(reply.metadata.src_node_id for reply in replies)
    return sum(node * count for node, count in seen.items()) % 7


def with_hidden_counter():
    counter = itertools.count()
    return Scaled(None, lambda *_: next(counter))


STATEFUL = {
    "momentum": lambda: flower.FedAvgM(server_momentum=0.9),
    "adagrad": lambda: flower.FedAdagrad(eta=0.01),
    "fair": lambda: flower.QFedAvg(client_learning_rate=0.1),
    "krum": flower.Krum,
    "sampling": lambda: flower.FedAvg(fraction_train=0.5),
    "wrapped": lambda: flower.DifferentialPrivacyServerSideAdaptiveClipping(
        flower.FedYogi(), 0.01, 2, clipped_count_stddev=1
    ),
    "by node": lambda: Scaled(Counter(), count_by_node),
    "random": lambda: Scaled(np.random.default_rng(0), lambda rng, _: rng.random()),
}


@pytest.mark.parametrize("name", STATEFUL)
@pytest.mark.by_hand
def test_its_state_survives_a_resume(fleet, tmp_path, monkeypatch, wiretap, name):
    register(STATEFUL[name])
    assert_resumes(fleet, tmp_path, monkeypatch, "ffnn:mine", 3)
    assert fl_energy.open_run(tmp_path / "broken").record["warnings"] == []
    assert last_rounds(wiretap, 4) == [1, 2, 3, 3]


def last_rounds(wiretap, count):
    """Of training, each with the validation that follows it."""
    numbers = [request.facts.get("server-round") for kind, request, *_ in wiretap if kind in ("train", "evaluate")]
    return [number for number, _ in itertools.groupby(numbers) if number][-count:]


@pytest.mark.parametrize(
    ("make", "what"),
    [
        (lambda: Scaled(itertools.count(), lambda counter, _: next(counter)), "(state, a count)"),
        (with_hidden_counter, "(something outside its attributes)"),
    ],
)
def test_state_that_no_checkpoint_holds_is_told_at_the_start(fleet, tmp_path, monkeypatch, wiretap, make, what):
    register(make)
    assert_resumes(fleet, tmp_path, monkeypatch, "ffnn:mine", 3)
    (warning,) = fl_energy.open_run(tmp_path / "unbroken").record["warnings"]
    assert f"a checkpoint cannot hold {what}, so a resumed run would start this method over" in warning
    assert last_rounds(wiretap, 6) == [1, 2, 3, 1, 2, 3]


def test_under_privacy_a_strategy_of_the_mean_is_shown_the_noisy_mean(fleet, tmp_path):
    register(lambda: flower.FedYogi(eta=0.01, tau=0.001))
    run = quick_run(fleet, tmp_path, methods="ffnn:mine,ffnn:fedyogi", **PRIVATE)
    np.testing.assert_allclose(*(flat(shared_weights(run, label)) for label in list(run.methods)[3:]), atol=1e-6)


class Dropping(flower.FedAvg):
    def aggregate_train(self, server_round, replies):
        return ArrayRecord([np.zeros(3)]), None


ONLY_ONE = flower.FedAvg()


@pytest.mark.parametrize(
    ("make", "settings", "expected"),
    [
        (lambda: None, {}, "returns a NoneType. Return a strategy"),
        (lambda: ONLY_ONE, {}, "the same object every time"),
        (lambda: flower.FedTrimmedAvg(beta=0.7), {}, "cannot be built: ValueError: `beta`"),
        (Dropping, {}, "fails in aggregate_train: .*no 'layers.0.bias' of the shape"),
        (lambda: flower.FedAvg(min_train_nodes=9), {}, "waits for more nodes than the 3"),
        (lambda: flower.Bulyan(num_malicious_nodes=1), {}, "makes no model of 3 updates"),
        (lambda: flower.DifferentialPrivacyClientSideFixedClipping(flower.FedAvg(), 1, 1, 3), {}, "clip in a mod"),
        (flower.FedMedian, PRIVATE, "no privacy guarantee: it does not go by the mean"),
        (lambda: flower.FedAvg(fraction_train=0.5), PRIVATE, "sample by federation.fraction"),
        (with_hidden_counter, PRIVATE, "private rounds cannot be played twice"),
        (flower.FedAvg, {"methods": "lightgbm:mine"}, "cannot train 'lightgbm'"),
        (flower.FedAvg, {"strategies__mine__beta": 1}, "Unknown key 'strategies.mine.beta'"),
        (flower.FedAvg, {"strategies__fedprox__mu": 1}, "under `federation`"),
    ],
)
def test_what_cannot_work_is_named_before_any_training(fleet, tmp_path, wiretap, make, settings, expected):
    register(make)
    with pytest.raises(InputError, match=expected):
        quick_run(fleet, tmp_path / "run", **{"methods": "ffnn:mine"} | settings)
    assert all(kind.startswith("query") for kind, *_ in wiretap) and not (tmp_path / "run").exists()


KEYS = st.integers() | st.text() | st.tuples(st.integers(), st.booleans())
VALUES = st.recursive(
    st.none() | KEYS | st.floats() | st.floats(width=32).map(np.float32) | st.lists(st.integers(0, 9)).map(np.array),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(KEYS, inner) | st.lists(inner).map(deque),
    max_leaves=12,
)


@given(VALUES)
def test_state_comes_back_from_its_file_with_its_types(tmp_path_factory, value):
    file = tmp_path_factory.getbasetemp() / "state"
    stored(value).save(file)
    assert repr(restored(Snapshot.load(file))) == repr(value)


def test_objects_are_restored_into_their_fresh_twins():
    def build():
        return Scaled([defaultdict(list), random.Random(0), torch.zeros(2)], print)

    used = build()
    used.state[0][7].append(used.state[1].random())
    used.state[2] += 1
    back = restored(stored(used, build()), build())
    assert back.state[0] == used.state[0] and back.state[0]["new"] == [] and back.factor is print
    assert back.state[1].random() == used.state[1].random() and back.state[2].tolist() == [1, 1]
