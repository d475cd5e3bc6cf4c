"""Many quantiles from ensembles at a few levels."""

from statistics import NormalDist

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

import fl_energy
from fl_energy import InputError
from fl_energy.config.experiment import Method
from fl_energy.models import build_model
from fl_energy.models.shape import InputShape
from fl_energy.models.trees.ensemble import at_every_level, knot_levels
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_weights
from fl_energy.storage import Snapshot
from fl_energy.training.fit import new_fit
from tests.fleet import quick_run, write_fleet
from tests.models.test_contract import TEST, TRAIN, VALIDATION

PERCENTILES = tuple(percent / 100 for percent in range(1, 100))
DECILES = PERCENTILES[9::10]
BOOSTERS = ["lightgbm", "catboost"]


def new_model(name, levels, **settings):
    trees = {"trees": 15, "depth": 3, "learning_rate": 0.2} | settings
    return build_model(Method(label=name, model=name, models={name: trees}), InputShape(6, 3, 3, 1, levels), 0)


def fitted(model, epochs):
    fit = new_fit(model, TRAIN, [VALIDATION])
    for epoch in range(1, epochs + 1):
        fit.run_epoch(epoch, epoch)
    return fit


def test_knots_are_even_on_the_probit_scale_unless_the_levels_are_few():
    # From a table of the normal distribution, at thirds of 2.326.
    assert knot_levels(PERCENTILES, 7) == pytest.approx([0.01, 0.0605, 0.219, 0.5, 0.781, 0.9395, 0.99], abs=1e-4)
    assert knot_levels((0.1, 0.2, 0.9), 3) == knot_levels((0.1, 0.2, 0.9), 7) == [0.1, 0.2, 0.9]


@pytest.mark.parametrize("levels", [PERCENTILES, (0.3, 0.5, 0.6, 0.9, 0.999)])
def test_crossed_knots_of_a_normal_distribution_give_its_quantiles(levels):
    normal = NormalDist(2, 3)
    grown = np.array([[7, *map(normal.inv_cdf, reversed(knot_levels(levels, 4)))]])
    np.testing.assert_allclose(at_every_level(grown, levels), [[7, *map(normal.inv_cdf, levels)]], atol=1e-8)


@pytest.mark.parametrize("name", BOOSTERS)
def test_eight_ensembles_forecast_every_percentile_and_come_back_from_a_checkpoint(name, tmp_path):
    fit = fitted(new_model(name, PERCENTILES), 12)
    model = fit.model.load_weights(fit.best.weights)
    assert {key for key in model.weights() if key.startswith("own-00001")} == {
        f"own-00001/{part}" for part in [*range(8), "share"]
    }
    quantiles = model.predict(TEST)[..., 1:]
    assert (np.diff(quantiles) >= 0).all()
    below = (TEST.targets(slice(None))[..., None] < quantiles).mean(axis=(0, 1))
    np.testing.assert_allclose(below, PERCENTILES, atol=0.07)
    assert fit.best.loss == pytest.approx(model.loss_on(VALIDATION), rel=1e-4)

    trainer = Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    trainer.strategy.connect(model.module)
    trainer.save_checkpoint(tmp_path / "trees.ckpt")
    back = type(model.module).load_from_checkpoint(tmp_path / "trees.ckpt")
    np.testing.assert_array_equal(back(*map(torch.from_numpy, TEST.inputs(slice(None))))[..., 1:], quantiles)


@pytest.mark.parametrize("name", BOOSTERS)
def test_a_model_with_an_ensemble_for_each_level_keeps_them_whatever_the_setting(name, tmp_path):
    earlier = fitted(new_model(name, DECILES, knots=None), 1)
    weights = earlier.model.weights()
    assert len(weights["start"]) == 10
    np.testing.assert_array_equal(
        new_model(name, DECILES).load_weights(weights).predict(TEST), earlier.model.predict(TEST)
    )
    resumed, joined = (new_fit(new_model(name, DECILES), TRAIN, [VALIDATION]) for _ in range(2))
    earlier.snapshot().save(tmp_path / "s")
    resumed.restore(Snapshot.load(tmp_path / "s"))
    joined.start_from(weights)
    assert resumed.run_epoch(2, 2) == joined.run_epoch(2, 2) == earlier.run_epoch(2, 2)


def test_every_scheme_and_a_newcomer_grow_only_the_knots(fleet, tmp_path):
    methods = ["lightgbm:boosting", "lightgbm:param-averaging", "catboost:pooled"]
    settings = {"quantiles": list(DECILES), "models__lightgbm__knots": 3, "models__catboost__knots": 3}
    run = quick_run(fleet, tmp_path / "run", methods=methods, **settings)
    paths, newcomer = RunPaths(run.path), write_fleet(tmp_path / "new", days=8, names=["dogwood"])
    joined = fl_energy.join(run, newcomer, methods[0], {"out": tmp_path / "joined"}, quiet=True)
    for file in (
        *(paths.personal_model(label, "alder") for label in methods[:2]),
        paths.shared_model(methods[2]),
        RunPaths(joined.path).personal_model("lightgbm:join", "dogwood"),
    ):
        assert {key.partition("/")[2] for key in load_weights(file)} == {"", "share", "0", "1", "2", "3"}
    for label in methods:
        assert fl_energy.forecast(run, fleet, label).filter(regex=r"^q").shape[1] == 9


def test_two_knots_are_refused(fleet, tmp_path):
    with pytest.raises(InputError, match="knots"):
        quick_run(fleet, tmp_path, methods="lightgbm:local", models__lightgbm__knots=2)
