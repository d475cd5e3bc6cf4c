import json
import shutil

import optuna
import pytest

import fl_energy
from fl_energy.runs.record import RunRecord
from fl_energy.search.space import Space
from fl_energy.search.study_folder import StudyFolder
from fl_energy.search.study_settings import load_study
from fl_energy.search.winner import choose_winner
from tests.search.test_studies import study_of

WINDOWS = {"window": [2]}
BOTH = ["nrmse", "bytes"]


def winner_of(fleet, path, objective, base, trial, space=WINDOWS, **experiment):
    settings, given = load_study(study_of(fleet, path, space, experiment, objective=objective), {})
    folder, space = StudyFolder(path, settings, {}), Space.of(space, given)
    folder.save(base=dict(zip(settings.objective, base, strict=True)) if base else {"error": "it diverged"})
    point = space.grid(0)[0]
    folder.study.add_trial(optuna.create_trial(params=point, distributions=space.distributions, values=trial))
    return choose_winner(folder, space, given, settings.objective)


@pytest.mark.parametrize(
    ("objective", "base", "trial", "expected"),
    [
        ("nrmse", [0.1], [0.2], (None, {}, 0.1)),
        ("nrmse", [0.2], [0.1], (0, {"window": 2}, 0.1)),
        ("nrmse", None, [0.2], (0, {"window": 2}, 0.2)),
        ("r2", [0.9], [0.8], (None, {}, 0.9)),
        ("r2", [0.8], [0.9], (0, {"window": 2}, 0.9)),
        (BOTH, [0.1, 900], [0.2, 100], (None, {}, 0.1)),
        (BOTH, [0.1, 100], [0.1, 900], (None, {}, 0.1)),
        (BOTH, [0.1, 900], [0.1, 100], (0, {"window": 2}, 0.1)),
    ],
)
def test_the_base_competes_with_the_trials(fleet, tmp_path, objective, base, trial, expected):
    winner = winner_of(fleet, tmp_path, objective, base, trial)
    assert (winner.trial, winner.settings, winner.validation) == expected


@pytest.mark.parametrize(
    ("experiment", "space", "reason"),
    [
        ({"methods": "lstm:pooled"}, {"methods": ["lstm:fedavg"]}, "pools readings"),
        ({}, {"federation.secure": [True]}, "secure sums"),
        ({}, {"privacy.epsilon": [4]}, "differential privacy"),
        ({"privacy__epsilon": 8}, {"privacy.epsilon": [4]}, "differential privacy"),
        ({"privacy__epsilon": 2}, {"privacy.epsilon": [4]}, None),
        ({"methods": "lstm:local"}, {"methods": ["lstm:fedavg"]}, None),
    ],
)
def test_a_better_base_does_not_win_at_the_cost_of_a_protection(fleet, tmp_path, experiment, space, reason):
    winner = winner_of(fleet, tmp_path, "nrmse", [0.1], [0.2], space, **experiment)
    assert (
        (winner.trial == 0 and winner.is_behind_base and reason in winner.comparison) if reason else not winner.settings
    )


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_base_that_wins_is_named_tested_and_counted(fleet, tmp_path, capsys):
    private = {"methods": "ffnn:fedavg", "privacy": {"epsilon": 5000}}
    # Steps so short that the model learns nothing.
    settings = study_of(fleet, tmp_path / "study", {"privacy.clip": [1e-6]}, private, searcher="grid")
    study = fl_energy.tune(settings)
    assert study.best_trial is None
    assert study.best_run.methods["ffnn:fedavg"]["validation_nrmse"] < study.trials["value"].item()
    for best in (fl_energy.load_experiment(study.path / "best.yaml"), study.best, study.best_run.config):
        assert (best.privacy.clip, best.privacy.epsilon) == (None, 5000)
    page, record = (study.path / "report.html").read_text(), json.loads((study.path / "study.json").read_text())
    assert "Best: the base experiment" in capsys.readouterr().out and "<b>The base experiment</b> is best" in page
    assert 'href="trial-base/report.html"' in page and '<tr class="best"' not in page
    assert record["winner"]["validation"] == record["base"]["nrmse"] < study.trials["value"].item()
    assert record["privacy"]["epsilon"] == pytest.approx(3 * 5000, rel=0.01)

    # An earlier command had begun to test the trial as its winner.
    earlier = shutil.copytree(study.best_run.path, study.path / "trial-0") / "run.json"
    RunRecord.load(earlier).but(status="interrupted", methods={}).save(earlier)
    assert fl_energy.tune(settings).best_run.path == study.best_run.path
    assert json.loads((study.path / "study.json").read_text())["privacy"]["epsilon"] == pytest.approx(
        4 * 5000, rel=0.01
    )
