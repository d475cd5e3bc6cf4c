"""The contract with Lightning: every model of a run under a stock Trainer."""

import copy
import pickle
import shutil

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

import fl_energy
from fl_energy import InputError
from fl_energy.config.plugins import load_plugin_files
from tests.fleet import SITES, edit_csv, quick_run
from tests.plugins.samples import TCN, Normed, registered

NETWORKS = ["lstm:finetune", "ffnn:fedavg", "narx:pooled", "tcn:local", "mine:ditto"]
BOOSTERS = ["lightgbm:boosting", "catboost:local"]
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|logging interval|is not empty|callbacks used to|was not set)"
)


@pytest.fixture(scope="module")
def stored(fleet, tmp_path_factory):
    registered(Normed)
    settings = {"methods": NETWORKS + BOOSTERS, "quantiles": [0.2, 0.8], "training__loss": "mae", "plugins": TCN}
    return quick_run(fleet, tmp_path_factory.mktemp("models"), **settings).path


@pytest.fixture
def run(stored):
    registered(Normed)
    load_plugin_files(TCN)
    return fl_energy.open_run(stored)


def trainer(folder, **options):
    return pl.Trainer(default_root_dir=folder, enable_progress_bar=False, enable_model_summary=False, **options)


def loss_by_hand(forecasts, targets):
    errors = targets[..., None] - forecasts
    pinball = sum(torch.maximum(q * errors[..., i], (q - 1) * errors[..., i]) for i, q in ((1, 0.2), (2, 0.8))) / 2
    return (errors[..., 0].abs() + pinball).nanmean().item()


@pytest.mark.parametrize("label", NETWORKS + BOOSTERS)
def test_it_validates_tests_and_predicts_what_the_run_did(run, tmp_path, label):
    model, data, stock = run.model(label, "birch"), run.datamodule("birch"), trainer(tmp_path)
    assert isinstance(model, pl.LightningModule) and isinstance(data, pl.LightningDataModule)
    for step, key, loader in (
        (stock.validate, "val_loss", data.val_dataloader),
        (stock.test, "test_loss", data.test_dataloader),
    ):
        past, ahead, targets = map(torch.cat, zip(*loader(), strict=True))
        (logged,) = step(model, data, verbose=False)
        assert logged[key] == pytest.approx(loss_by_hand(model(past, ahead), targets), rel=1e-4)

    forecasts = data.unscale(torch.cat(stock.predict(model, data)))
    by_day = run.predictions(label, "birch").query("forecast > 0")
    ours = forecasts[data.test_origins.get_indexer(by_day["origin"]), by_day["lead"].to_numpy() - 1, 0]
    assert len(by_day) > 50
    np.testing.assert_allclose(ours, by_day["forecast"], atol=1e-4)


@pytest.mark.parametrize("label", NETWORKS)
def test_it_fits_stops_early_and_comes_back_from_a_checkpoint(run, tmp_path, label):
    model, data = run.model(label, "alder"), run.datamodule("alder")
    before, keeper = copy.deepcopy(model.state_dict()), ModelCheckpoint(tmp_path, monitor="val_loss")
    stock = trainer(tmp_path, max_epochs=9, callbacks=[keeper, EarlyStopping("val_loss", min_delta=9, patience=2)])
    stock.fit(model, data)
    assert stock.current_epoch == 3
    assert not any(torch.equal(value, model.state_dict()[name]) for name, value in before.items())

    back = type(model).load_from_checkpoint(keeper.best_model_path, weights_only=True)
    (logged,) = trainer(tmp_path).validate(back, data, verbose=False)
    assert logged["val_loss"] == pytest.approx(keeper.best_model_score.item(), rel=1e-5)
    going_on = trainer(tmp_path, max_epochs=4)
    going_on.fit(back, data, ckpt_path=keeper.best_model_path)
    assert going_on.global_step == stock.global_step * 4 // 3


@pytest.mark.parametrize("label", BOOSTERS)
def test_trees_come_back_from_a_checkpoint_and_say_that_they_cannot_be_fitted(run, tmp_path, label):
    model, data, stock = run.model(label, "alder"), run.datamodule("alder"), trainer(tmp_path)
    forecasts = stock.predict(model, data)
    stock.save_checkpoint(tmp_path / "trees.ckpt")
    for back in (type(model).load_from_checkpoint(tmp_path / "trees.ckpt"), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(trainer(tmp_path).predict(back, data), forecasts)
    with pytest.raises(InputError, match="Trees are grown by a run"):
        stock.fit(model, data)


def test_a_plug_in_comes_back_as_its_own_class_and_keeps_its_own_steps(fleet, tmp_path):
    def build(self, shape, width=6):
        Normed.__init__(self, shape, width)

    own = registered(Normed, __init__=build, validation_step=lambda self, batch: self.log("mine", 7.0))
    run = quick_run(fleet, tmp_path / "run", methods="mine:fedavg", models__mine__width=3)
    model, stock = run.model("mine:fedavg"), trainer(tmp_path)
    (logged,) = stock.validate(model, run.datamodule("cedar"), verbose=False)
    assert isinstance(model, own) and logged["mine"] == 7 and "val_loss" in logged
    stock.save_checkpoint(tmp_path / "mine.ckpt")
    torch.testing.assert_close(own.load_from_checkpoint(tmp_path / "mine.ckpt").state_dict(), model.state_dict())


def test_each_call_gives_a_model_of_its_own(run):
    one, other, again = (run.model("lstm:finetune", site) for site in (*SITES[:2], SITES[0]))
    assert one is not again and not one.training
    assert torch.equal(one.head[0].bias, again.head[0].bias) and not torch.equal(one.head[0].bias, other.head[0].bias)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (("persistence", "alder"), "is a baseline"),
        (("lstm:finetun", "alder"), "Did you mean 'lstm:finetune'"),
        (("ffnn:fedavg", "aldr"), "Did you mean 'alder'"),
        (("lstm:finetune",), "a model for each site"),
    ],
)
def test_what_has_no_model(run, arguments, expected):
    with pytest.raises(InputError, match=expected):
        run.model(*arguments)


def test_a_datamodule_needs_the_readings_that_the_run_had(own_fleet, tmp_path):
    run = quick_run(own_fleet, tmp_path / "run")
    moved = shutil.copytree(own_fleet, tmp_path / "moved")
    edit_csv(own_fleet / "site0.csv", lambda table: table[:-5])
    with pytest.raises(InputError, match="does not hold the readings of 'alder' that the run had"):
        run.datamodule("alder")
    windows = run.datamodule("alder", data=moved).train_dataloader().dataset
    assert len(windows) == run.record["sites"]["alder"]["windows"]["train"]
