import pytest

import fl_energy
from fl_energy.evaluation.default_method import Candidate, default_method
from tests.fleet import quick_run

SCHEMES = {"persistence": None, "local": "local", "pooled": "pooled", "sample": "pooled-sample", "mix": "ensemble"}


@pytest.mark.parametrize(
    ("losses", "days", "expected"),
    [
        ({"persistence": 2, "local": 1, "pooled": 0.5, "sample": 0.4}, 100, "local"),
        ({"persistence": 2, "pooled": 0.5}, 100, "pooled"),
        ({"persistence": 0.4, "pooled": 0.5}, 100, "persistence"),
        # Within a week a lead of 9.4% may be luck, and within 100 days one of 2.5%.
        ({"local": 0.91, "mix": 1}, 7, "mix"),
        ({"local": 0.90, "mix": 1}, 7, "local"),
        ({"local": 0.98, "mix": 1}, 100, "mix"),
        ({"local": 0.97, "mix": 1}, 100, "local"),
    ],
)
def test_the_rule(losses, days, expected):
    assert default_method({one: Candidate(SCHEMES[one], loss, []) for one, loss in losses.items()}, days) == expected


def test_an_ensemble_with_a_pooled_member_is_a_yardstick_too():
    candidates = {one: Candidate(one, 1, []) for one in ("local", "pooled")}
    assert default_method(candidates | {"mix": Candidate("ensemble", 0.5, ["local", "pooled"])}, 9) == "local"


def test_a_pooled_method_that_validates_best_is_the_default_only_of_a_stored_run(fleet, tmp_path, capsys):
    weak = {"method": "ffnn:local", "training": {"epochs": 1, "learning_rate": 1e-6}}
    settings = {"methods": ["ffnn:pooled", weak], "data__kind": "load", "federation__rounds": 20}
    run = quick_run(fleet, tmp_path / "new", **settings)
    assert run.summary()["validation_nrmse"].idxmin() == "ffnn:pooled"
    assert fl_energy.forecast(run, fleet)["method"][0] == run.summary()["validation_nrmse"].nsmallest(2).index[1]
    stored = quick_run(fleet, tmp_path / "stored", split__selection="mean-over-leads", **settings)
    stored.print_results()
    assert stored.best_method == "ffnn:pooled" and "was trained on pooled readings" in capsys.readouterr().out


def test_with_quantiles_the_pinball_loss_decides(fleet, tmp_path):
    run = quick_run(fleet, tmp_path, methods=["ffnn:local", "narx:local"], quantiles=[0.1, 0.9])
    assert run.best_method == run.summary()["validation_nquantile_loss"].idxmin()
    changes = {"ffnn:local": (0.001, 0.002), "narx:local": (0.002, 0.001)}
    entries = {
        label: run.stored.finished[label].but(validation_nrmse=nrmse, validation_nquantile_loss=pinball)
        for label, (nrmse, pinball) in changes.items()
    }
    run.stored.but(methods=run.stored.methods | entries).save(tmp_path / "run.json")
    assert fl_energy.open_run(tmp_path).best_method == "narx:local"
