"""A plain LightningModule as a model: what it defines is honoured, or refused with the reason."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.optim import lr_scheduler

import fl_energy
from fl_energy import InputError
from fl_energy.config.experiment import Method
from fl_energy.models import build_model
from fl_energy.models.networks.network import batch_of
from fl_energy.training.fit import new_fit
from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.networks.scheduling import carry_out, trained
from tests.fleet import ALL_SCHEMES, assert_same_results, edit_csv, flat, quick_run, write_fleet
from tests.learning import train_for
from tests.plugins.samples import TCN, Normed, Plain, initial_weights, registered, shared_weights
from tests.test_resume import assert_resumes
from tests.training.test_training import SHAPE, WINDOWS

PRIVATE = {"noise": 0.1, "repeatable": True}


def sgd(rate, scheduler=None, **config):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), rate, momentum=0.5)
        if scheduler is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler(self, optimizer), **config}}

    return configure_optimizers


def mine(**training):
    return build_model(Method(label="m", model="mine", training=training), SHAPE, seed=0)


@pytest.mark.by_hand
def test_it_runs_under_every_scheme_for_networks_and_forecasts_what_it_was_tested_on(own_fleet, tmp_path):
    chosen = [f"tcn:{scheme}" for scheme in (*ALL_SCHEMES, "ditto", "one-shot", "pooled-sample")]
    few = {"trials": 2, "epochs": 1, "min_size": 1}
    for by in ("updates", "hyperparameters"):
        chosen.append({"method": "tcn:fedavg", "label": by, "clustering": few | {"by": by}})
    one_shot = {"teacher_epochs": 2, "server_epochs": 1}
    run = quick_run(own_fleet, tmp_path / "run", plugins=TCN, methods=chosen, one_shot=one_shot, quantiles=[0.1, 0.9])
    assert run.summary().loc["tcn:pooled", "skill"] > 0 and run.summary()["nrmse"].max() < 0.5
    edit_csv(own_fleet / "site0.csv", lambda table: table[:-13])
    for label in run.methods:
        issued = fl_energy.forecast(run, own_fleet / "site0.csv", label)
        tested = issued[["origin", "lead"]].merge(run.predictions(label, "alder"))
        np.testing.assert_allclose(issued[["forecast", "q0.9"]], tested[["forecast", "q0.9"]], atol=1e-4)


@pytest.mark.parametrize("scheme", ["fedavg", "pooled", "finetune"])
@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_an_optimiser_with_a_rate_of_zero_does_not_learn(fleet, tmp_path, scheme, rate):
    registered(configure_optimizers=sgd(rate))
    run, label = quick_run(fleet, tmp_path, methods=f"mine:{scheme}"), f"mine:{scheme}"
    moved = np.abs(flat(shared_weights(run, label)) - flat(initial_weights(run, label))).max()
    assert moved > 0.01 if rate else moved < 1e-6
    assert (np.ptp(run.history["validation_loss"]) < 1e-6) == (rate == 0)
    assert "optimiser of its own, so training.learning_rate does not apply" in run.record["warnings"][0]


def absolute_error(self, batch):
    past, ahead, targets = batch
    self.log("mine", 1.0)
    warm_up = min((self.global_step + 1) / 8, 1) / (1 + self.current_epoch)
    return {"loss": warm_up * (self(past, ahead)[..., 0] - targets).abs().mean()}


def one_cycle(self, optimizer):
    return lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=self.trainer.estimated_stepping_batches)


@pytest.mark.parametrize(
    "optimizers",
    [
        sgd(0.1, one_cycle, interval="step"),
        sgd(0.3, lambda _, optimizer: lr_scheduler.ExponentialLR(optimizer, 0.5), frequency=2),
    ],
)
def test_epochs_that_are_put_away_in_between_equal_one_fit_of_a_stock_trainer(optimizers, tmp_path):
    own_class = registered(Normed, training_step=absolute_error, configure_optimizers=optimizers)
    stock, snapshot = own_class(SHAPE), None
    stock.load_state_dict(mine().module.state_dict())
    for number in range(1, 5):
        fit = new_fit(mine(batch_size=16), WINDOWS, [WINDOWS], epochs=4)
        if snapshot:
            snapshot.save(tmp_path / "s")
            fit.restore(snapshot.load(tmp_path / "s"))
        fit.run_epoch(number, seed=number)
        snapshot = fit.snapshot()

    class SameBatches:
        def __len__(self):
            return 6

        def __iter__(self):
            order = np.random.default_rng(stock.current_epoch + 1).permutation(len(WINDOWS))
            return (batch_of(WINDOWS, order[start : start + 16]) for start in range(0, len(order), 16))

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_epochs=4, **quiet).fit(stock, SameBatches())
    torch.testing.assert_close(fit.learner.load_into_model().module.state_dict(), stock.state_dict())


def test_a_schedule_runs_on_over_federated_rounds(fleet, tmp_path, wiretap):
    registered(configure_optimizers=sgd(0.1, lambda _, optimizer: lr_scheduler.MultiStepLR(optimizer, [2], 0.0)))
    quick_run(fleet, tmp_path, methods="mine:fedavg")
    trained_by_alder = [(one, reply) for kind, one, reply, client in wiretap if (kind, client) == ("train", "alder")]
    assert [np.array_equal(flat(one.arrays), flat(reply.arrays)) for one, reply in trained_by_alder] == [0, 0, 1]


@pytest.mark.parametrize("scheme", ["fedavg", "local"])
def test_a_plateau_scheduler_follows_the_validation_loss(fleet, tmp_path, scheme):
    def never_satisfied(_, optimizer):
        return lr_scheduler.ReduceLROnPlateau(optimizer, factor=1e-9, patience=0, threshold=0.999)

    registered(configure_optimizers=sgd(0.1, never_satisfied, monitor="val_loss"))
    losses = quick_run(fleet, tmp_path, methods=f"mine:{scheme}", federation__rounds=4).history["validation_loss"]
    assert (losses.diff().abs()[1:] > 1e-6).tolist() == [True, False, False]


def test_fine_tuning_scales_its_own_rate():
    registered(configure_optimizers=sgd(0.1))
    full, gentle = (build_model(Method(label="m", model="mine"), SHAPE, 0, factor) for factor in (1.0, 0.25))
    for model in (full, gentle):
        train_for(model, WINDOWS, [1])
    np.testing.assert_allclose(gentle.vector() - gentle.initial, (full.vector() - full.initial) / 4, atol=1e-7)


def test_the_proximal_term_pulls_beside_its_own_step():
    registered(training_step=lambda self, batch: 0 * self(*batch[:2]).sum(), configure_optimizers=sgd(0.1))
    model = mine()
    train_for(model, WINDOWS, [1], pull=2.0, anchor=model.initial + 0.5)
    np.testing.assert_allclose(model.vector(), model.initial + 0.1 * 2.0 * 0.5, atol=1e-6)


def test_its_own_step_sees_no_unmeasured_target(own_fleet, tmp_path):
    edit_csv(own_fleet / "site0.csv", lambda table: table.assign(power=table["power"].mask(table.index % 7 == 0)))
    registered(training_step=absolute_error)
    assert quick_run(own_fleet, tmp_path / "run", methods="mine:local").history["train_loss"].notna().all()


@pytest.mark.parametrize("engine", ["auto", "trainer"])
def test_batch_norm_skips_a_last_batch_of_one(engine):
    registered(Normed)
    model = mine(batch_size=17, engine=engine)
    learner = Learner(model, WINDOWS, model.initial)
    carry_out(trained(Epoch(learner, 1, 0)))
    assert len(WINDOWS) == 5 * 17 + 1 and learner.buffers["norm.num_batches_tracked"] == 5


class Odd(Normed):
    def __init__(self, shape):
        super().__init__(shape)
        self.register_buffer("key", torch.tensor(2**60 + 1))
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))
        self.register_buffer("flags", torch.tensor([True, False]))
        self.frozen, self.unused = nn.Parameter(torch.ones(2), requires_grad=False), nn.Parameter(torch.tensor(1.0))
        self.lazy = nn.LazyLinear(1)

    def forward(self, past, ahead):
        return super().forward(past, ahead) * self.frozen[0] + self.lazy(past[:, -1:])


@pytest.mark.parametrize("scheme", ["fedavg", "fedadam", "fedmedian"])
def test_buffers_are_merged_and_last_from_round_to_round(fleet, tmp_path, wiretap, scheme):
    registered(Odd)
    run = quick_run(fleet, tmp_path, methods=f"mine:{scheme}", training__batch_size=8, federation__server_rate=None)
    sent = [request.arrays for kind, request, _, client in wiretap if (kind, client) == ("train", "alder")]
    replies = [reply for kind, _, reply, _ in wiretap if kind == "train"][:3]
    variances, counts = [one.arrays["norm.running_var"] for one in replies], [331, 348, 365]
    expected = np.median(variances, 0) if scheme == "fedmedian" else np.average(variances, 0, counts)
    np.testing.assert_allclose(sent[1]["norm.running_var"], expected, rtol=1e-5)
    # 42, 44 and 46 batches, by their windows.
    assert [one["norm.num_batches_tracked"].item() for one in sent] == [0, 44, 88]
    kept = shared_weights(run, f"mine:{scheme}")
    assert (kept["key"].item(), kept["mask"].tolist(), kept["flags"].tolist()) == (2**60 + 1, [0, -np.inf], [1, 0])
    assert kept["frozen"].tolist() == [1, 1] and kept["norm.num_batches_tracked"].dtype == np.int64


def test_a_sites_buffers_are_its_own(fleet, tmp_path):
    registered(Normed)
    among, alone = (
        quick_run(data, tmp_path / data.name, methods="mine:local") for data in (fleet, fleet / "site2.csv")
    )
    pd.testing.assert_frame_equal(*(run.predictions("mine:local", "cedar") for run in (among, alone)))


@pytest.mark.parametrize(("scheme", "round_number"), [("fedadam", 3), ("finetune", 5), ("ditto", 3), ("pooled", 2)])
@pytest.mark.by_hand
def test_a_resumed_run_equals_an_unbroken_one(fleet, tmp_path, monkeypatch, scheme, round_number):
    assert_resumes(fleet, tmp_path, monkeypatch, f"tcn:{scheme}", round_number, plugins=TCN)


def test_a_newcomer_joins_it(tmp_path):
    data = write_fleet(tmp_path / "data")
    run = quick_run(data, tmp_path / "run", plugins=TCN, methods="tcn:fedavg", data__exclude="cedar")
    joined = fl_energy.join(run, data / "site2.csv", overrides={"out": tmp_path / "new"}, quiet=True)
    assert joined.best_method == "tcn:join" and joined.summary().loc["tcn:join", "skill"] > 0


@pytest.mark.parametrize(
    ("members", "settings"),
    [
        ({}, {"training": {"optimizer": "pso", "pso": {"particles": 4, "iterations": 3}}}),
        ({}, {"methods": "mine:one-shot", "one_shot": {"synthesis": "unrolled", "iterations": 3}}),
        ({"configure_optimizers": sgd(0.1)}, {"privacy": PRIVATE | {"mode": "record", "sample_rate": 0.3}}),
        ({"configure_optimizers": sgd(0.1), "training_step": absolute_error}, {"privacy": PRIVATE}),
        ({"configure_optimizers": sgd(0.1)}, {"faults": {"dropouts": 0.3}}),
    ],
)
def test_it_trains_by_swarm_by_distillation_in_private_and_with_faults(fleet, tmp_path, members, settings):
    registered(**members)
    run = quick_run(fleet, tmp_path, **{"methods": "mine:fedavg"} | settings)
    label = list(run.methods)[-1]
    assert np.abs(flat(shared_weights(run, label)) - flat(initial_weights(run, label))).max() > 1e-3


class Recurrent(Plain):
    def __init__(self, shape):
        super().__init__(shape)
        self.recurrent = nn.GRU(shape.past_width, shape.past_width, batch_first=True)

    def forward(self, past, ahead):
        return super().forward(self.recurrent(past)[0], ahead)


def plateau(monitor):
    return sgd(0.1, lambda _, optimizer: lr_scheduler.ReduceLROnPlateau(optimizer), monitor=monitor)


SWARM, RECORD = {"training__optimizer": "pso"}, {"privacy": PRIVATE | {"mode": "record"}}


@pytest.mark.parametrize(
    ("base", "members", "settings", "expected"),
    [
        (Normed, {}, RECORD, "has BatchNorm, .* DP-SGD cannot"),
        (Normed, {}, {"privacy": PRIVATE}, "buffers that follow the readings .BatchNorm: 'norm.num_b.* privacy"),
        (Normed, {}, SWARM, "stay as they are under a particle swarm"),
        (Recurrent, {}, SWARM, "cannot be trained under a particle swarm"),
        (Plain, {"configure_optimizers": sgd(0.1)}, SWARM, "'configure_optimizers', which cannot be used under a part"),
        (Plain, {"training_step": absolute_error}, RECORD, "'training_step', which cannot be used under DP-SGD"),
        (Plain, {"configure_optimizers": plateau("val_loss")}, RECORD, "one optimiser .* and no scheduler"),
        (Plain, {"configure_optimizers": plateau("val_loss")}, {"privacy": PRIVATE}, "which privacy withholds"),
        (Plain, {"configure_optimizers": plateau("mine")}, {}, "can monitor only 'val_loss'"),
        (Plain, {"forward": lambda self, *batch: Plain.forward(self, *batch)[..., 0]}, {}, r"\[3, 2\], .* \[3, 2, 1\]"),
        (Plain, {"forward": lambda self, *batch: Plain.forward(self, *batch).squeeze(0)}, {}, r"is \[1, 2, 1\]"),
        (Plain, {"forward": lambda self, *batch: batch}, {}, "returns a tuple"),
        (Plain, {"forward": lambda self, *batch: 1 / 0}, {}, r"ZeroDivisionError.*\(test_own_models.py, line \d+\)"),
        (Plain, {"training_step": lambda self, batch: batch.x}, {}, "cannot be trained: AttributeError"),
        (Plain, {"get_extra_state": lambda self: 1}, {}, "state that is no parameter or buffer"),
        (Plain, {}, {"models__mine__width": 2.5}, "'mine' of .* cannot be built: TypeError"),
        (Plain, {}, {"methods": "mine:boosting"}, "cannot train 'mine'"),
    ],
)
def test_what_cannot_work_is_named_before_any_training(fleet, tmp_path, wiretap, base, members, settings, expected):
    registered(base, **members)
    with pytest.raises(InputError, match=expected):
        quick_run(fleet, tmp_path / "run", **{"methods": "mine:fedavg"} | settings)
    assert all(kind.startswith("query") for kind, *_ in wiretap) and not (tmp_path / "run").exists()


def test_a_class_that_is_defined_again_takes_effect(fleet, tmp_path):
    runs = []
    for number, rate in enumerate([0.1, 0.0, 0.1]):
        registered(configure_optimizers=sgd(rate))
        runs.append(quick_run(fleet, tmp_path / str(number), methods="mine:fedavg"))
    assert_same_results(runs[0], runs[2])
    assert not runs[0].metrics.equals(runs[1].metrics)


class Adapted(Plain):
    """Only its last layer trains."""

    def __init__(self, shape, width=200):
        super().__init__(shape, width)
        self.weights.requires_grad_(False)


@pytest.mark.parametrize("secure", [False, True])
def test_only_what_trains_travels(fleet, tmp_path, wiretap, secure):
    registered(Adapted)
    run = quick_run(fleet, tmp_path, methods=["mine:finetune"], federation__secure=secure)
    sizes = [sum(map(np.size, part.arrays.values())) for _, *parts, _ in wiretap for part in parts]
    # With a secure sum's loss, weight and count.
    assert max(sizes) == 200 * 2 + 2 + 3 * secure
    kept, built = shared_weights(run, "mine:finetune"), initial_weights(run, "mine:finetune")
    assert (kept["weights.weight"] == built["weights.weight"]).all() and (kept["loss.bias"] != built["loss.bias"]).all()
    with pytest.raises(InputError, match="follow from the run's seed"):
        fl_energy.join(run, fleet / "site0.csv", overrides={"seed": 1, "out": tmp_path / "joined"})


@pytest.mark.parametrize("from_step", [0, 5])
def test_a_frozen_parameter_that_the_model_moves_is_shared_or_named(fleet, tmp_path, from_step):
    def training_step(self, batch, _):
        self.weights.bias.data += 0.01 * (self.global_step >= from_step)
        return (self(*batch[:2])[..., 0] - batch[2]).square().mean()

    registered(Adapted, training_step=training_step)
    if from_step:
        with pytest.raises(InputError, match=r"changes its frozen parameter 'weights\.bias'"):
            quick_run(fleet, tmp_path, methods=["mine:fedavg"])
    else:
        run = quick_run(fleet, tmp_path, methods=["mine:fedavg"], federation__rounds=1)
        moved = shared_weights(run, "mine:fedavg")["weights.bias"] - initial_weights(run, "mine:fedavg")["weights.bias"]
        np.testing.assert_allclose(moved, 0.06, rtol=1e-3)


def test_a_model_need_not_train(fleet, tmp_path, wiretap):
    @fl_energy.model("last")
    class Last(pl.LightningModule):
        def __init__(self, shape):
            super().__init__()
            self.size = (-1, shape.horizon, shape.outputs)

        def forward(self, past, ahead):
            return past[:, -1:, :1].expand(self.size)

    with pytest.raises(InputError, match=r"no weights to train\. Give last:zero-shot"):
        quick_run(fleet, tmp_path / "trained", methods=["last:fedavg"])
    with pytest.raises(InputError, match="'zero-shot' cannot train 'ffnn'"):
        quick_run(fleet, tmp_path / "random", methods=["ffnn:zero-shot"])
    run = quick_run(fleet, tmp_path / "run", methods=["last:zero-shot"], data__kind="load")
    expected = run.predictions("persistence")["forecast"]
    np.testing.assert_allclose(run.predictions("last:zero-shot")["forecast"], expected, atol=1e-5)
    assert not any(one.size for _, *parts, _ in wiretap for part in parts for one in part.arrays.values())
    assert set(fl_energy.forecast(run, fleet / "site0.csv", "last:zero-shot")["status"]) == {"ok"}
