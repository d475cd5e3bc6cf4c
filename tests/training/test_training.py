from dataclasses import replace

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule

from fl_energy.config.experiment import Method
from fl_energy.data.windows.windows import Windows
from fl_energy.models import build_model
from fl_energy.models.networks.layers import Tanh
from fl_energy.models.shape import InputShape
from fl_energy.training.fit import new_fit
from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.networks.scheduling import carry_out, together, trained_in_turn
from tests.learning import train_for

SHAPE = InputShape(window=3, horizon=2, past_width=4, ahead_width=1)
SERIES = np.random.default_rng(0).random((90, 4), dtype=np.float32)
WINDOWS = Windows(SERIES, SERIES[:, 0], np.arange(2, 88), 3, 2, 1)
BATCH = tuple(map(torch.from_numpy, (*WINDOWS.inputs(slice(None)), WINDOWS.targets(slice(None)))))


def model_with(lstm=None, **training):
    return build_model(Method(label="m", model="lstm", models={"lstm": lstm or {}}, training=training), SHAPE, seed=0)


def test_layers_are_built_as_configured():
    model = model_with({"units": [5, 3], "bidirectional": True, "dense": [7], "activation": "tanh"})
    recurrent = 2 * 4 * 5 * (4 + 5 + 2) + 2 * 4 * 3 * (10 + 3 + 2)
    head = (6 + 4 + 2 + 1) * 7 + (7 + 1) * 2
    assert isinstance(model.module, LightningModule) and isinstance(model.module.head[1], Tanh)
    assert sum(array.size for array in model.weights().values()) == recurrent + head


def test_dropout_acts_in_training_only():
    model = model_with({"dropout": 0.5})
    assert not torch.equal(model.module(*BATCH[:2]), model.module(*BATCH[:2]))
    np.testing.assert_array_equal(model.predict(WINDOWS), model.predict(WINDOWS))


@pytest.mark.parametrize(("loss", "power"), [("mse", 2), ("mae", 1)])
def test_an_sgd_epoch_is_a_step_down_the_gradient_at_the_decayed_rate(loss, power):
    model, by_hand = (
        model_with(loss=loss, optimizer="sgd", learning_rate=0.4, rate_decay=0.5, batch_size=999),
        model_with(),
    )
    error = (by_hand.module(*BATCH[:2])[..., 0] - BATCH[2]).abs().pow(power).mean()
    error.backward()
    assert train_for(model, WINDOWS, [3]) == pytest.approx([error.item()])
    for name, weight in by_hand.module.named_parameters():
        np.testing.assert_allclose(model.weights()[name], (weight - 0.1 * weight.grad).detach(), atol=1e-6)


@pytest.mark.parametrize("engine", ["loop", "trainer"])
def test_the_proximal_term_is_in_the_gradient_and_not_in_the_reported_loss(engine):
    plain, pulled = (model_with(optimizer="sgd", learning_rate=0.4, batch_size=999, engine=engine) for _ in range(2))
    assert train_for(plain, WINDOWS, [1]) == train_for(pulled, WINDOWS, [1], pull=0.2, anchor=plain.initial - 0.5)
    np.testing.assert_allclose(plain.vector() - pulled.vector(), 0.4 * 0.2 * 0.5, atol=1e-6)


@pytest.mark.parametrize("engine", ["loop", "trainer"])
def test_an_epoch_of_few_windows_is_one_on_those_that_it_draws(engine):
    settings = {"optimizer": "sgd", "learning_rate": 0.4, "batch_size": 999, "engine": engine}
    limited, by_hand = model_with(windows=10, **settings), model_with(**settings)
    first, second = (Epoch(Learner(limited, WINDOWS, limited.vector()), number, number).order() for number in (1, 2))
    assert len({*first}) == 10 and {*first} != {*second}
    drawn = WINDOWS.at(np.sort(WINDOWS.origins[first]))
    assert train_for(limited, WINDOWS, [1]) == pytest.approx(train_for(by_hand, drawn, [1]))
    np.testing.assert_allclose(limited.vector(), by_hand.vector(), atol=1e-6)


def test_the_plain_loop_matches_lightnings_trainer():
    models = [model_with({"dropout": 0.2}, engine=engine, batch_size=16) for engine in ("loop", "trainer")]
    losses = [train_for(model, WINDOWS, [1, 2]) for model in models]
    assert losses[0] == pytest.approx(losses[1])
    for name, array in models[0].weights().items():
        np.testing.assert_allclose(models[1].weights()[name], array, atol=1e-6)


def test_early_stopping_keeps_the_best_weights():
    # The series is noise, so validation gets worse once the model starts to memorise.
    validation = WINDOWS.at(WINDOWS.origins[30:])
    fit = new_fit(
        model_with(patience=3, learning_rate=0.02, batch_size=8), WINDOWS.at(WINDOWS.origins[:25]), [validation]
    )
    losses = []
    while not fit.best.out_of_patience:
        losses.append(fit.run_epoch(len(losses) + 1, seed=len(losses))[1])
    assert len(losses) == np.argmin(losses) + 1 + 3
    assert model_with().load_weights(fit.best.weights).loss_on(validation) == min(losses) < losses[-1]


def test_training_leaves_the_callers_random_state_alone():
    before = torch.get_rng_state()
    train_for(model_with({"dropout": 0.5}), WINDOWS, [1])
    assert torch.equal(before, torch.get_rng_state())


def test_a_lead_that_was_not_measured_is_not_in_the_loss():
    model, observed = model_with(), np.where(np.arange(90) % 3, SERIES[:, 0], np.nan)
    holed = Windows(SERIES, observed, WINDOWS.origins, 3, 2, 1)
    assert model.loss_on(holed) == pytest.approx(
        np.nanmean((model.predict(holed)[..., 0] - holed.targets(slice(None))) ** 2)
    )


@pytest.mark.parametrize("optimizer", ["adam", "sgd"])
@pytest.mark.parametrize(
    ("name", "settings"), [("lstm", {"units": 5}), ("lstm", {"bidirectional": True, "lags": 2}), ("ffnn", {})]
)
def test_sites_in_a_stack_get_what_torchs_own_layers_give_each_alone(name, settings, optimizer):
    holed = Windows(SERIES, np.where(np.arange(90) % 3, SERIES[:, 0], np.float32("nan")), WINDOWS.origins, 3, 2, 1)
    sites = [(holed.at(holed.origins[:20]), 0.0), (holed, 0.3), (WINDOWS.at(WINDOWS.origins[:33]), 0.0)]
    results = {}
    for engine in ("auto", "loop"):
        training = {"engine": engine, "optimizer": optimizer, "batch_size": 16}
        method = Method(label="m", model=name, models={name: settings}, training=training)
        model = build_model(method, replace(SHAPE, quantiles=(0.2, 0.8)), seed=0)
        assert model.stack_size() >= len(sites)
        learners = [Learner(model, windows, model.initial, pull, model.initial + 0.1) for windows, pull in sites]
        trainings = (trained_in_turn([Epoch(one, 1, 1), Epoch(one, 2, 2)]) for one in learners)
        results[engine] = carry_out(together(trainings)), [one.weights for one in learners]
    for stacked, alone in zip(*results.values(), strict=True):
        np.testing.assert_allclose(stacked, alone, atol=2e-5)
