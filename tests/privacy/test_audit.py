import zlib

import catboost
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from tests.fleet import edit_csv, quick_run, write_planted_fleet
from tests.plugins.samples import shared_weights

ON_THE_CLIENT = {"mode": "client-gaussian", "epsilon": 1}
METHODS = [
    "ffnn:local",
    "ffnn:pooled",
    {"method": "lstm:ditto", "label": "plain"},
    {"method": "ffnn:fedavg", "label": "secure", "federation": {"secure": True}},
    {"method": "ffnn:fedavg", "label": "trusting", "privacy": {"epsilon": 1}},
    {"method": "ffnn:finetune", "label": "<b>noisy", "privacy": ON_THE_CLIENT},
    {"method": "lightgbm:boosting", "models": {"lightgbm": {"min_rows": 1, "depth": 8, "trees": 20}}},
    "catboost:boosting",
    {"method": "ffnn:one-shot", "one_shot": {"teacher_epochs": 1, "server_epochs": 1}},
]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_planted_fleet(tmp_path_factory.mktemp("audit") / "data", delays=(6,), rows=900)


@pytest.fixture(scope="module")
def run(data):
    return quick_run(data, data.parent / "run", methods=METHODS, window=12, data__kind="load", federation__keep="last")


@pytest.fixture(scope="module")
def found(run, data):
    assert main(["audit", str(run.path), "--data", str(data)]) == 0
    return pd.read_csv(run.path / "audit" / "audit.csv").set_index(["method", "attack"])


def test_a_plain_update_gives_its_window_away_and_so_does_one_for_the_servers_noise(found):
    assert list(found.reset_index())[:4] == ["method", "attack", "score", "chance"]
    for label in ("plain", "trusting"):
        assert found.loc[label, "inversion"]["score"] > 0.99 and abs(found.loc[label, "inversion"]["chance"]) < 0.1
    assert found.loc["secure", "inversion"]["score"] > 0.8 > found.loc["secure", "inversion"]["chance"] + 0.3


def test_noise_on_the_client_leaves_every_attack_at_chance(found):
    noisy = found.loc["<b>noisy"]
    assert list(noisy.index) == ["inversion", "membership"] and ((noisy["score"] - noisy["chance"]).abs() < 0.1).all()


def test_trees_that_learn_by_heart_show_their_windows_and_synthetic_ones_are_no_copies(found):
    assert found.loc["lightgbm:boosting", "membership"]["score"] > 0.75
    assert (found.xs("membership", level="attack")["usual_day"] - 0.5).abs().max() < 0.06
    copies = found.loc["ffnn:one-shot", "copies"]
    assert copies["score"] == pytest.approx(copies["chance"], abs=0.03)


def test_copies_and_routines_are_found_where_they_are_planted(tmp_path, monkeypatch):
    from fl_energy.training.synthesis import mixture

    data = write_planted_fleet(tmp_path / "data", delays=(1,), each=4, rows=900)
    for number, file in enumerate(sorted(data.iterdir())):
        edit_csv(file, lambda rows, at=number: rows.assign(power=rows["power"] + 20 * (rows["time"].dt.hour == 5 * at)))
    clients = {f"at {file.stem}": [file.stem] for file in data.iterdir()}
    run = quick_run(
        data, tmp_path / "run", methods=METHODS[-3::2], window=12, horizon=1, data__kind="load", data__clients=clients
    )
    real = lambda _, windows, count, __, seed: mixture.as_blocks(windows.sample(count, seed), slice(None))  # noqa: E731
    monkeypatch.setattr(mixture, "draw_from_mixture", real)
    found = fl_energy.audit(run, data, quiet=True).set_index("attack")
    assert found["score"]["copies"] > 0.999 > found["chance"]["copies"] + 0.02
    assert found["score"]["routine"] > max(found["chance"]["routine"], found["usual_day"]["routine"]) + 0.15


def test_the_page_says_what_was_learnt_and_an_audit_repeats(run, data, found, tmp_path):
    page = (run.path / "audit" / "audit.html").read_text()
    for words in (
        "A failed attack proves nothing",
        "almost exactly",
        "&lt;b&gt;noisy",
        "sends the readings themselves",
    ):
        assert words in page
    again = fl_energy.audit(run, data, "<b>noisy", out=tmp_path, quiet=True).set_index(["method", "attack"])
    pd.testing.assert_frame_equal(again, found.loc[["<b>noisy"]])


def test_it_refuses_other_readings_and_a_method_that_shares_nothing(run, data, tmp_path):
    with pytest.raises(InputError, match="ffnn:local: it sends no weights"):
        fl_energy.audit(run, data, "ffnn:local")
    with pytest.raises(InputError, match="does not hold the readings"):
        fl_energy.audit(run, write_planted_fleet(tmp_path / "other", delays=(6,), rows=900, draw=[1]), "plain")


def test_shared_trees_carry_no_counts_or_statistics(run):
    def models(label):
        return [zlib.decompress(one.tobytes()) for key, one in shared_weights(run, label).items() if key.endswith("/0")]

    trees = [text.decode().partition("Tree=0")[2] for text in models("lightgbm:boosting")]
    keys = {line.partition("=")[0] for text in trees for line in text.splitlines() if "=" in line}
    structure = {"Tree", "num_leaves", "num_cat", "left_child", "right_child", "is_linear", "shrinkage"}
    assert keys == structure | {"split_feature", "threshold", "decision_type", "leaf_value"}
    for blob in models("catboost:boosting"):
        model = catboost.CatBoost().load_model(blob=blob)
        assert set(model.get_leaf_weights()) == {1} and not list(model.get_metadata())
