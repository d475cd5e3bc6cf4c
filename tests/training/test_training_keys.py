"""The optimiser's, the schedule's and the Trainer's settings, against torch's own."""

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR

import fl_energy
from fl_energy import InputError
from fl_energy.config.experiment import Method
from fl_energy.federation.server.method_checks import check_methods
from fl_energy.models import build_model
from fl_energy.models.shape import InputShape, dummy_windows
from fl_energy.training.networks.learner import Batches, Epoch, Learner
from fl_energy.training.networks.scheduling import carry_out, trained_in_turn
from tests.fleet import quick_experiment, quick_run

SHAPE = InputShape(window=4, horizon=1, past_width=2, ahead_width=1, quantiles=())
COMMON = {"loss": "huber", "huber_delta": 0.2, "gradient_clip": 0.05, "weight_decay": 0.3, "learning_rate": 0.05}
SCHEDULES = {"cosine": lambda one: CosineAnnealingLR(one, 3), "linear": lambda one: LinearLR(one, 1, 0, 3)}


def trained(**settings):
    model = build_model(Method(label="m", model="ffnn", training=settings | {"batch_size": 8}), SHAPE, seed=0)
    learner = Learner(model, dummy_windows(SHAPE, 20), model.initial, epochs=3)
    epochs = [Epoch(learner, number, number) for number in (1, 2, 3)]
    carry_out(trained_in_turn(epochs))
    return learner.weights, epochs


@pytest.mark.parametrize("engine", ["auto", "loop", "trainer"])
@pytest.mark.parametrize(("optimizer", "schedule"), [("AdamW", "cosine"), ("Adam", "linear"), ("SGD", "cosine")])
def test_each_engine_takes_torchs_steps(engine, optimizer, schedule):
    weights, epochs = trained(**COMMON, engine=engine, optimizer=optimizer.lower(), schedule=schedule)
    model = epochs[0].learner.model
    module = model.load_vector(model.initial).module
    stepper = getattr(torch.optim, optimizer)(module.parameters(), lr=0.05, weight_decay=0.3)
    scheduler = SCHEDULES[schedule](stepper)
    for epoch in epochs:
        for past, ahead, targets in Batches(epoch):
            stepper.zero_grad()
            torch.nn.functional.huber_loss(module(past, ahead)[..., 0], targets, delta=0.2).backward()
            torch.nn.utils.clip_grad_norm_(module.parameters(), 0.05)
            stepper.step()
        scheduler.step()
    np.testing.assert_allclose(weights, model.vector(), atol=2e-4)


def test_mixed_precision_rounds_and_no_more():
    exact, mixed = (trained(optimizer="sgd", gradient_clip=1, precision=one)[0] for one in (32, "bf16"))
    assert 0 < np.abs(exact - mixed).max() < 1e-2


def test_a_callback_is_built_for_each_epoch_of_each_site_and_may_log(fleet, tmp_path):
    @fl_energy.callback("counting")
    class Counting(Callback):
        def __init__(self, start=0.0):
            self.count = start

        def on_train_epoch_end(self, trainer, module):
            self.count += 1
            module.log("count", self.count)

    settings = {"methods": ["ffnn:fedavg", "lightgbm:local"], "training__callbacks": "counting"}
    run = quick_run(fleet, tmp_path / "run", **settings, callbacks={"counting": {"start": 5}})
    assert run.history["model/count"].dropna().tolist() == [6, 6, 6]
    fl_energy.callback("stopping")(lambda: EarlyStopping("val_loss"))
    with pytest.raises(InputError, match="would see only one epoch"):
        quick_run(fleet, tmp_path / "other", training__callbacks="stopping")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"training__callbacks": [Callback()]}, "@fl_energy.callback"),
        ({"training__callbacks": "unknown"}, "no callback 'unknown'"),
        ({"training__precision": 16}, "needs a GPU"),
        ({"training__precision": "bf16", "training__engine": "loop"}, "engine: loop cannot use it"),
        ({"training__gradient_clip": 1, "privacy": {"mode": "record", "epsilon": 1}}, "DP-SGD cannot use it"),
        ({"training__weight_decay": 1, "methods": "lightgbm:local"}, "lightgbm cannot use it"),
        ({"training__loss": "huber", "methods": "ffnn:local,lightgbm:local"}, "trees take no Huber"),
        ({"training__accelerator": "mps", "training__optimizer": "pso"}, "is mps, but a particle swarm"),
    ],
)
def test_what_would_be_passed_over_is_refused(fleet, settings, message):
    with pytest.raises(InputError, match=message):
        check_methods(quick_experiment(fleet, **settings))
