"""`fedavg` and `finetune` in one run, against each in a run of its own."""

import pandas as pd
import pytest

import fl_energy
from fl_energy.federation.server.fits import sharing_rounds
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_weights, save_weights
from fl_energy.workflows.ledger import ledger
from tests.fleet import quick_experiment, quick_run
from tests.nodes import deploy
from tests.test_resume import interrupt_at_checkpoint

FEDAVG, FINETUNE = BOTH = ["ffnn:fedavg", "ffnn:finetune"]
QUICK = {"data__kind": "load", "data__exclude": ["cedar"]}
SECURE, REFITS = {"federation__secure": True}, {"split": {"by": "calendar", "refit": "3d"}}


def trained_for(wiretap):
    return {request.task.method.label for kind, request, *_ in wiretap if kind == "train"}


def assert_as_alone(run, alone, label, extra_bytes=0, extra_down=0):
    pd.testing.assert_frame_equal(run.predictions(label), alone.predictions(label), check_exact=True)
    histories = [one.history[one.history["method"] == label].reset_index(drop=True) for one in (run, alone)]
    pd.testing.assert_frame_equal(*(one.drop(columns=["seconds", "bytes_up", "bytes_down"]) for one in histories))
    assert (histories[0]["bytes_up"] - histories[1]["bytes_up"]).abs().sum() <= extra_bytes
    # Instructions name the method.
    down = alone.methods[label]["bytes_down"]
    assert run.methods[label]["bytes_down"] == pytest.approx(down, abs=0.01 * down + extra_down)
    assert all(run.methods[label].get(key) == alone.methods[label].get(key) for key in ("missed", "privacy"))


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (BOTH, {"faults__dropouts": 0.3, "privacy": {"epsilon": 8, "repeatable": True}}),
        (BOTH[::-1], SECURE),
        pytest.param(BOTH, SECURE | {"privacy": {"epsilon": 8, "repeatable": True}}, marks=pytest.mark.by_hand),
        pytest.param(
            BOTH,
            {"features": {"neighbours": True, "fewest_neighbours": 3}, "data__exclude": []},
            marks=pytest.mark.by_hand,
        ),
        pytest.param(BOTH, {"federation__patience": 1, "federation__rounds": 40}, marks=pytest.mark.by_hand),
        pytest.param(BOTH, REFITS | SECURE, marks=pytest.mark.by_hand),
        pytest.param(BOTH[::-1], REFITS, marks=pytest.mark.by_hand),
    ],
)
def test_the_second_takes_over_the_rounds_and_ends_as_it_would_alone(fleet, tmp_path, wiretap, order, options):
    run = quick_run(fleet, tmp_path / "both", methods=order, **QUICK | options)
    assert trained_for(wiretap) == {order[0]}
    assert_as_alone(run, quick_run(fleet, tmp_path / "alone", methods=order[1:], **QUICK | options), order[1])
    rounds = run.methods[FEDAVG]["rounds"]
    assert run.methods[order[1]]["shared_rounds"] == {"method": order[0], "rounds": rounds}
    assert f"{order[1]} took over {rounds} rounds of {order[0]}" in (run.path / "report.html").read_text()


def test_only_the_settings_of_fine_tuning_may_differ(fleet):
    def rounds_of(method=FINETUNE, **settings):
        chosen = [FEDAVG, {"method": method, "label": "second"} | settings]
        return sharing_rounds(quick_experiment(fleet, methods=chosen).trained_methods())[1].rounds_of

    assert rounds_of(federation={"finetune_epochs": 7, "finetune_rate_factor": 0.1}) == FEDAVG
    assert not any([rounds_of("narx:finetune"), rounds_of("ffnn:fedprox"), rounds_of(federation={"rounds": 4})])
    assert not rounds_of(federation={"secure": True})
    assert not any([rounds_of(privacy={"epsilon": 1}), rounds_of(training={"batch_size": 8})])


@pytest.mark.by_hand
@pytest.mark.parametrize("round_number", [2, 4, 5])
@pytest.mark.parametrize("options", [QUICK, QUICK | SECURE | {"privacy": {"epsilon": 8, "repeatable": True}}])
def test_they_are_played_once_over_a_resume(fleet, tmp_path, monkeypatch, wiretap, round_number, options):
    interrupt_at_checkpoint(monkeypatch, round_number)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path / "both", methods=BOTH, **options)
    run = fl_energy.resume(tmp_path / "both", quiet=True)
    assert trained_for(wiretap) == {FEDAVG} and run.methods[FINETUNE]["shared_rounds"]["rounds"] == 3
    # After a resume, both clients of a secure sum are greeted, get their places, and send new keys.
    keys = (2 * 170, 2 * 650) if SECURE.keys() <= options.keys() else ()
    assert_as_alone(run, quick_run(fleet, tmp_path / "alone", methods=[FINETUNE], **options), FINETUNE, *keys)


@pytest.mark.by_hand
@pytest.mark.parametrize("same_start", [True, False])
def test_an_update_shares_them_only_from_the_same_model(fleet, tmp_path, wiretap, same_start):
    old = quick_run(fleet, tmp_path / "old", methods=BOTH, data__end="2023-03-18", split__by="calendar", **QUICK)
    if not same_start:
        file = RunPaths(old.path).shared_model(FINETUNE)
        save_weights(file, {name: 0.9 * array for name, array in load_weights(file).items()})
    wiretap.clear()
    run = fl_energy.update(old, fleet, out=tmp_path / "both", quiet=True)
    assert trained_for(wiretap) == ({FEDAVG} if same_start else {*BOTH})
    assert_as_alone(run, fl_energy.update(old, fleet, FINETUNE, out=tmp_path / "alone", quiet=True), FINETUNE)


def test_a_sites_budget_pays_for_them_once(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path))
    (tmp_path / "policy.yaml").write_text("budget: 5")
    private = {"privacy": {"mode": "client-gaussian", "epsilon": 4}, "data__kind": "load"}
    deploy([{"data": fleet / "site0.csv"}], tmp_path / "run", methods=BOTH, **private)
    run = fl_energy.open_run(tmp_path / "run")
    assert [run.methods[label]["epsilon"] for label in BOTH] == pytest.approx([4, 4], rel=1e-3)
    assert list(ledger().epsilon.values()) == pytest.approx([4], rel=1e-3)


def test_an_ensemble_counts_them_once_in_every_refit(fleet, tmp_path):
    settings = {"split__by": "calendar", "split__refit": "2d", "federation__refit_rounds": 1}
    run = quick_run(fleet, tmp_path, methods=[FEDAVG, FINETUNE, "ensemble"], **settings)
    own = run.history.query("method == @FINETUNE and bytes_up < 1000")
    assert len(own) > 2
    expected = run.methods[FEDAVG]["seconds"] + own["seconds"].sum()
    assert run.summary().loc["ensemble", "seconds"] == pytest.approx(expected)
