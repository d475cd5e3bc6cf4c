import lightgbm
import numpy as np
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import LightGBMSettings
from fl_energy.models import build_model
from fl_energy.models.trees.rows import training_rows
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, load_weights
from fl_energy.training.fit import new_fit
from fl_energy.training.trees.grid_search import best_choices, candidates, rolling_folds
from tests.fleet import SITES, prepared_sites, quick_experiment, quick_run
from tests.models.test_contract import SHAPE, TRAIN, VALIDATION

BOOSTERS = ["lightgbm", "catboost"]
NO_FINISH = {"federation__local_finish": False}


def test_trees_grown_in_batches_are_lightgbms_own():
    settings = {"trees": 4, "subsample": 1, "column_sample": 1, "learning_rate": 0.3, "leaves": 5, "l2": 0}
    model = build_model(Method(label="m", model="lightgbm", models={"lightgbm": settings}), SHAPE, 0)
    few = TRAIN.at(TRAIN.origins[:500])
    fit = new_fit(model, few, [VALIDATION])
    for epoch in (1, 2, 3):
        fit.run_epoch(epoch, 0)
    rows = training_rows(few, SHAPE)
    ours = model.ensemble.summing(model.weights())(rows.features)
    for output, objective in [(0, {"objective": "l2"}), (2, {"objective": "quantile", "alpha": 0.9})]:
        start = model.weights()["start"][output]
        data = lightgbm.Dataset(rows.features, rows.residuals, init_score=np.full(len(rows), start))
        direct = lightgbm.train(
            objective | {"learning_rate": 0.3, "num_leaves": 5, "max_bin": 127, "verbosity": -1}, data, 12
        )
        np.testing.assert_allclose(ours[:, output], start + direct.predict(rows.features), atol=1e-6)


@pytest.mark.parametrize("model", BOOSTERS)
def test_the_server_appends_trees_by_data_share_and_the_caches_match_the_ensemble(fleet, tmp_path, wiretap, model):
    run = quick_run(fleet, tmp_path, methods=[f"{model}:boosting"], quantiles=[0.9], **NO_FINISH)
    paths = RunPaths(run.path)
    fitted = FittedMethod.load(paths, f"{model}:boosting")
    task, personal = fitted.task, fitted.personal
    shared, booster = load_weights(paths.shared_model(f"{model}:boosting")), task.new_model()
    sites = prepared_sites(quick_experiment(fleet, quantiles=[0.9]))[1]
    features = training_rows(sites["alder"].validation, booster.shape).features

    by_hand, best_round = shared["start"], run.history["validation_loss"].idxmin() + 1
    total = sum(2 * len(site.train) for site in sites.values())
    for kind, request, reply, client in wiretap:
        if kind == "train.trees" and request.facts["round"] <= best_round:
            by_hand = by_hand + 2 * len(sites[client].train) / total * booster.ensemble.summing(reply.arrays)(features)
    np.testing.assert_allclose(booster.ensemble.summing(shared)(features), by_hand, atol=1e-9)
    from_scratch = np.mean([booster.load_weights(shared).loss_on(site.validation) for site in sites.values()])
    assert not personal and run.history["validation_loss"].min() == pytest.approx(from_scratch, rel=1e-4)


def test_a_round_moves_and_saves_no_more_than_the_rounds_before(fleet, tmp_path, wiretap, monkeypatch):
    monkeypatch.setattr("shutil.rmtree", lambda *_, **__: None)
    run = quick_run(fleet, tmp_path, methods=["lightgbm:boosting"], federation={"rounds": 9, "local_finish": False})
    assert {len(request.arrays) for kind, request, *_ in wiretap if kind == "evaluate.trees"} == {1, 3 * 2}
    assert run.history["bytes_down"].iloc[-1] < 1.3 * run.history["bytes_down"].iloc[1]
    assert RunPaths(run.path).server_checkpoint("lightgbm:boosting").stat().st_size < 5000


def test_the_local_finish_adds_trees_to_the_shared_ones_and_never_hurts_on_validation(fleet, tmp_path):
    plain = {"method": "lightgbm:boosting", "label": "plain", "federation": {"local_finish": False}}
    run = quick_run(fleet, tmp_path, methods=[plain, "lightgbm:boosting"])
    paths = RunPaths(run.path)
    shared, own = (
        load_weights(paths.shared_model("plain")),
        load_weights(paths.personal_model("lightgbm:boosting", "alder")),
    )
    assert set(shared) < set(own) and all(key.startswith("own-") for key in set(own) - set(shared))
    assert run.methods["lightgbm:boosting"]["validation_nrmse"] < run.methods["plain"]["validation_nrmse"]


def test_folds_roll_forward_and_the_default_grid_is_the_studys():
    folds = rolling_folds([TRAIN], 5)
    for train, tried in folds:
        assert train.origins.max() + SHAPE.horizon < tried.origins.min() + 1
    assert np.concatenate([tried.origins for _, tried in folds]).tolist() == TRAIN.origins[249:].tolist()
    assert len({tuple(point.values()) for point in candidates(LightGBMSettings(candidates=None), 0)}) == 3**8


@pytest.mark.parametrize("model", BOOSTERS)
def test_the_search_prefers_the_setting_that_learns(model):
    grid = {"learning_rate": [0.001, 0.2], "trees": [20], "depth": [3], "subsample": [0.9]}
    booster = build_model(
        Method(label="m", model=model, models={model: {"grid": grid, "folds": 2, "candidates": 6}}), SHAPE, 0
    )
    assert [choice["learning_rate"] for choice in best_choices(booster, [VALIDATION], 0)] == [0.2] * 3


def test_param_averaging_shares_settings_and_no_tree(fleet, tmp_path, wiretap):
    clients = {"pair": ["alder", "birch"], "single": "cedar"}
    run = quick_run(fleet, tmp_path, methods=["lightgbm:param-averaging"], quantiles=[0.25], data__clients=clients)
    assert not any(request.arrays or reply.arrays for _, request, reply, _ in wiretap)
    searches = [reply for kind, _, reply, _ in wiretap if kind == "train.search_grid"]
    names = sorted(run.config.models.lightgbm.grid.model_dump())
    rates = [reply.facts["values"][names.index("learning_rate") :: len(names)] for reply in searches]
    paths = RunPaths(run.path)
    agreed = load_weights(paths.shared_model("lightgbm:param-averaging"))["learning_rate"]
    np.testing.assert_allclose(agreed, np.average(rates, axis=0, weights=[331 + 348, 365]))
    assert load_weights(paths.shared_model("lightgbm:param-averaging"))["depth"].dtype.kind == "i"
    alder, birch, cedar = (
        load_weights(paths.personal_model("lightgbm:param-averaging", site))["own/0"].tobytes() for site in SITES
    )
    assert alder == birch != cedar


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"methods": "lightgbm:fedavg"}, "'fedavg' cannot train 'lightgbm'. Choose from 'boosting', 'local'"),
        ({"methods": "lstm:boosting"}, "'boosting' cannot train 'lstm'"),
        ({"methods": "narx:local", "models__narx__lags": 9}, "9 lags, more than the window of 4"),
        ({"quantiles": "0.1,1"}, "quantiles.1 is '1'"),
        ({"data__clients": {"a": "oak"}}, "data.clients: there is no site 'oak'"),
        ({"data__clients": {"a": "alder", "b": "alder"}}, "'alder' is on two clients"),
    ],
)
def test_impossible_methods_are_refused(fleet, tmp_path, settings, expected):
    with pytest.raises(InputError, match=expected):
        quick_run(fleet, tmp_path / "run", **settings)


def test_without_methods_a_default_set_runs_and_is_recorded(fleet, tmp_path):
    run = quick_run(fleet, tmp_path, methods=None)
    assert [entry.method for entry in fl_energy.open_run(tmp_path).config.methods] == list(run.methods)[3:]
    assert {"local", "pooled", "boosting"} <= {entry["scheme"] for entry in run.methods.values()}
