import dp_accounting
import numpy as np
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.data.windows.prepared import prepare_site
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, load_weights
from fl_energy.storage import Snapshot, read_json
from tests.day_ahead.conftest import EVERYTHING
from tests.day_ahead.farms import local, morning_experiment, morning_run
from tests.fleet import assert_same_results, flat, prepared_sites
from tests.marks import by_hand

SHORT = {"split__refit": "monthly", "data__end": "2023-03-08"}


def test_each_refit_validates_on_the_last_days_before_its_month_and_trains_on_all_before(farms, backtest):
    assert backtest.stored.schedule.refits == [local("2023-03-01 01:00"), local("2023-04-01 01:00")]
    experiment = morning_experiment(farms)
    plain, sites = prepared_sites(experiment)
    site = prepare_site(sites["east"].features.series, plain, experiment, backtest.stored.schedule)
    april, times = site.of_fit(2), site.features.series.times
    train, validation = (site.features.timing(windows.origins) for windows in (april.train, april.validation))
    assert times[validation.last[-1]] == local("2023-04-01") and len(validation) == len(site.validation)
    assert train.last[-1] <= validation.newest[0] < train.last[-1] + 24


def test_refits_change_the_forecasts_from_their_month_on(farms, backtest, tmp_path):
    once = morning_run(farms, tmp_path, **EVERYTHING | {"split__refit": None})
    one, other = (run.predictions("leadwise:finetune") for run in (once, backtest))
    differs = (one["forecast"] != other["forecast"]).groupby(one["origin"]).any()
    assert differs.tolist() == (differs.index > local("2023-03-01")).tolist()
    assert once.summary()["validation_nrmse"].to_dict() == backtest.summary()["validation_nrmse"].to_dict()
    rounds = backtest.history.query("method == 'leadwise:finetune'")
    assert rounds["round"].tolist() == list(range(1, 3 + 2 + 2 + 1))
    assert backtest.methods["leadwise:finetune"]["bytes_up"] > rounds["bytes_up"].sum()


def test_clusters_and_a_swarm_refit(farms, tmp_path):
    methods = [
        {"method": "narx:fedavg", "clustering": {"by": "updates", "min_size": 1, "warm_up": 1}},
        {"method": "leadwise:local", "training": {"optimizer": "pso", "pso": {"particles": 2, "iterations": 1}}},
    ]
    run = morning_run(farms, tmp_path, methods=methods, training__batch_size=512, **SHORT)
    paths = RunPaths(run.path)
    trained = [label for label, entry in run.methods.items() if entry["scheme"]]
    assert len(trained) == len(methods) and np.isfinite(run.summary()["nrmse"]).all()
    for label in trained:
        first, last = (
            FittedMethod.load(one, label).weights_for(paths, "east", "east") for one in (paths.of_fit(0), paths)
        )
        assert FittedMethod.load(paths, label).task.fit == 1 and first and last
    assert not paths.all_checkpoints.exists()


@pytest.mark.parametrize("rounds", [1, None])
def test_a_warm_refit_starts_from_the_model_before_and_a_cold_one_from_the_start(farms, tmp_path, wiretap, rounds):
    run = morning_run(farms, tmp_path, methods=["ffnn:fedavg"], federation__refit_rounds=rounds, **SHORT)
    first, *_ = sent = [request for kind, request, _, client in wiretap if (kind, client) == ("train", "east")]
    before = flat(load_weights(RunPaths(run.path, 0).shared_model("ffnn:fedavg")))
    assert len(sent) == 2 + (rounds or 2)
    np.testing.assert_array_equal(sent[2].arrays["vector"], before if rounds else first.arrays["vector"])


def test_a_refit_without_a_holdout_trains_up_to_its_day_and_fits_nothing_else_on_seen_days(farms, tmp_path, wiretap):
    settings = EVERYTHING | SHORT | {"methods": ["ffnn:fedavg", "lightgbm:local", "ensemble"]}
    run = morning_run(farms, tmp_path, federation__refit_holdout=False, **settings)
    first, *_, last = [reply.numbers for kind, _, reply, client in wiretap if (kind, client) == ("train", "east")]
    # The mornings from 20 January to 18 February, and then to 27 February, less the one between the two periods.
    assert (first["num-examples"], last["num-examples"]) == (30, 38)
    fits = RunPaths(run.path, 0), RunPaths(run.path)
    shifted = {
        label: [bool(np.any(read_json(paths.calibration(label, "east"))["shifts"])) for paths in fits]
        for label in ("ffnn:fedavg", "lightgbm:local")
    }
    assert shifted == {"ffnn:fedavg": [True, False], "lightgbm:local": [True, True]}
    assert read_json(fits[0].calibration("ensemble", "east")) == read_json(fits[1].calibration("ensemble", "east"))
    with pytest.raises(InputError, match="needs its hold-out"):
        morning_experiment(farms, federation__refit_holdout=False, federation__refit_rounds=None)


@pytest.mark.parametrize("stop", [5, 10, *by_hand(2, 4, 6, 8, 14)])
@pytest.mark.by_hand
def test_a_backtest_resumes_within_any_fit(farms, tmp_path_factory, tmp_path, monkeypatch, stop, unbroken):
    save, saved = Snapshot.save, []

    def interrupting(snapshot, path):
        saved.extend([path] * ("history" in snapshot.facts))
        if len(saved) == stop:
            raise KeyboardInterrupt
        save(snapshot, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Snapshot, "save", interrupting)
        morning_run(farms, tmp_path, **EVERYTHING | SHORT)
    resumed = fl_energy.resume(tmp_path, quiet=True)
    assert_same_results(resumed, unbroken)


@pytest.fixture(scope="module")
def unbroken(farms, tmp_path_factory):
    return morning_run(farms, tmp_path_factory.mktemp("unbroken"), **EVERYTHING | SHORT)


@pytest.mark.slow
@pytest.mark.by_hand
def test_ray_gives_the_same_backtest(farms, tmp_path, unbroken):
    on_ray = morning_run(farms, tmp_path, runtime="ray", **EVERYTHING | SHORT)
    assert_same_results(on_ray, unbroken)


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_study_scores_the_first_fit_and_its_winner_refits(farms, tmp_path):
    base = morning_experiment(farms, quantiles=9, features__public="u", **SHORT).model_dump(mode="json")
    space = {"models.leadwise.width": [4, 8]}
    study = fl_energy.tune({"experiment": base, "space": space, "searcher": "grid", "out": str(tmp_path)}, quiet=True)
    winner = study.best_run
    assert winner.methods["leadwise:finetune"]["validation_nrmse"] == pytest.approx(study.trials["value"].min())
    assert FittedMethod.load(RunPaths(winner.path), "leadwise:finetune").task.fit == 1


@pytest.mark.parametrize("mode", ["site", "client-gaussian", "record"])
def test_under_privacy_the_refits_share_one_budget(farms, tmp_path, wiretap, mode):
    privacy = {"mode": mode, "epsilon": 8, "sample_rate": 1, "repeatable": mode != "site"}
    run = morning_run(farms, tmp_path, methods=["leadwise:fedavg"], privacy=privacy, split__refit="monthly")
    account = run.methods["leadwise:fedavg"]["privacy"]
    releases = [reply for kind, _, reply, client in wiretap if (kind, client) == ("train", "east")]
    assert len(releases) == account["releases"] == 3 * 2
    assert 7.9 < account["nominal_epsilon"] <= 8
    spent = dp_accounting.pld.PLDAccountant().compose(dp_accounting.GaussianDpEvent(account["noise"]), 6)
    assert mode == "record" or spent.get_epsilon(1e-5) == pytest.approx(8, rel=0.1)


def test_refits_need_a_common_calendar_and_private_ones_no_clusters(farms, tmp_path):
    with pytest.raises(InputError, match="too little time in common"):
        morning_run(farms, tmp_path / "a", split={"train": "2023-01-21", "validation": "2023-02-27", "refit": "7d"})
    with pytest.raises(InputError, match="could then not be added up"):
        morning_run(farms, tmp_path / "b", privacy__epsilon=8, clustering__by="hyperparameters", **SHORT)
