"""What every forecaster must do."""

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule

from fl_energy.config.experiment import Method
from fl_energy.config.registry import MODELS
from fl_energy.data.windows.windows import Windows
from fl_energy.models import build_model
from fl_energy.models.shape import InputShape
from fl_energy.runs.stored_models import load_weights, save_weights
from fl_energy.storage import Snapshot
from fl_energy.training.fit import new_fit

LEVELS = (0.1, 0.9)
SHAPE = InputShape(window=6, horizon=3, past_width=3, ahead_width=1, quantiles=LEVELS)
NOISE = 0.05


def make_windows(count, seed):
    """The target is a column known ahead, plus noise: the best possible forecast is known."""
    rng = np.random.default_rng(seed)
    known = rng.uniform(0.2, 0.8, count)
    series = np.column_stack([known + rng.normal(0, NOISE, count), rng.random(count), known]).astype(np.float32)
    return Windows(series, series[:, 0], np.arange(5, count - 3), 6, 3, 1)


TRAIN, VALIDATION, TEST = make_windows(1500, 0), make_windows(300, 1), make_windows(600, 2)


def new_model(name):
    trees = {"trees": 15, "depth": 3, "learning_rate": 0.2}
    settings = {"models": {"lightgbm": trees, "catboost": trees}, "training": {"batch_size": 64, "rate_decay": 0.85}}
    return build_model(Method(label=name, model=name, **settings), SHAPE, seed=0)


def fitted(name, epochs, seed=0):
    fit = new_fit(new_model(name), TRAIN, [VALIDATION])
    for epoch in range(1, epochs + 1):
        fit.run_epoch(epoch, seed + epoch)
    return fit


@pytest.fixture(scope="module", params=[name for name in MODELS.entries if name != "chronos"])
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name):
    return new_model(name).load_weights(fitted(name, 12).best.weights)


def test_it_is_a_lightning_module_that_learns_every_lead_and_quantile(model):
    forecasts, targets = model.predict(TEST), TEST.targets(slice(None))
    assert isinstance(model.module, LightningModule) and forecasts.shape == (len(TEST), 3, 3)
    assert (np.sqrt(np.mean((forecasts[..., 0] - targets) ** 2, axis=0)) < 1.3 * NOISE).all()
    np.testing.assert_allclose((targets[..., None] < forecasts[..., 1:]).mean(axis=(0, 1)), LEVELS, atol=0.07)


def test_it_forecasts_the_same_after_saving_and_loading(name, model, tmp_path):
    save_weights(tmp_path / "m", model.weights())
    np.testing.assert_array_equal(
        new_model(name).load_weights(load_weights(tmp_path / "m")).predict(TEST), model.predict(TEST)
    )


def test_the_seed_decides_the_result(name):
    one, again, other = (fitted(name, 1, seed).model for seed in (0, 0, 9))
    np.testing.assert_equal(one.weights(), again.weights())
    assert not np.array_equal(one.predict(TEST), other.predict(TEST))


def test_training_goes_on_from_a_snapshot_as_if_unbroken(name, tmp_path):
    unbroken, resumed = fitted(name, 1), new_fit(new_model(name), TRAIN, [VALIDATION])
    unbroken.snapshot().save(tmp_path / "s")
    resumed.restore(Snapshot.load(tmp_path / "s"))
    assert resumed.run_epoch(2, 2) == unbroken.run_epoch(2, 2)


def test_nothing_after_the_origin_counts_but_what_is_known_ahead(model):
    series = TEST.series.copy()
    series[101:, :2] = 9
    origin = np.array([100])
    np.testing.assert_array_equal(
        model.predict(Windows(series, series[:, 0], origin, 6, 3, 1)), model.predict(TEST.at(origin))
    )


@pytest.mark.parametrize("lags", [2, 6])
def test_narx_feeds_back_its_own_forecasts(lags):
    model = build_model(Method(label="n", model="narx", models={"narx": {"lags": lags, "output": "linear"}}), SHAPE, 0)
    past, ahead = map(torch.from_numpy, TEST.inputs(slice(4)))
    delayed, by_hand = past[:, -lags:, 0], []
    for lead in range(3):
        by_hand.append(
            model.module.layers(torch.cat([delayed, past[:, -1, 1:], ahead[:, lead], torch.full((4, 1), lead / 3)], 1))
        )
        delayed = torch.cat([delayed[:, 1:], by_hand[-1][:, :1]], 1)
    torch.testing.assert_close(model.module(past, ahead), torch.stack(by_hand, 1))


def test_the_loss_is_the_point_loss_plus_the_mean_pinball():
    forecasts, target = torch.tensor([1.5, 0.0, 3.0]), torch.tensor(1.0)
    assert new_model("ffnn").loss.each(forecasts, target).item() == pytest.approx(0.25 + (0.1 * 1 + 0.1 * 2) / 2)
