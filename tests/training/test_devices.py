"""As far as it goes without a GPU: torch's `meta` device stands in, and refuses tensors of the CPU as a GPU would."""

import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator

import fl_energy
from fl_energy import InputError
from fl_energy.config.experiment import Method
from fl_energy.config.registry import MODELS
from fl_energy.federation.server.method_checks import check_methods
from fl_energy.models import build_model, family_of
from fl_energy.models.lightning_steps import default_optimizer
from fl_energy.models.networks.network import batch_of
from fl_energy.models.shape import InputShape, dummy_windows
from fl_energy.search.study_folder import StudyFolder
from fl_energy.search.study_settings import StudySettings
from fl_energy.training.networks import trainer
from fl_energy.training.networks.learner import Learner, load_optimizer_state
from fl_energy.workflows import execution
from tests.fleet import quick_experiment, quick_run, write_fleet
from tests.plugins.samples import TCN

GPU = {"training__accelerator": "gpu"}
SHAPE = InputShape(window=6, horizon=3, past_width=3, ahead_width=1, quantiles=(0.1, 0.9))
NETWORKS = [name for name in MODELS.entries if family_of(name) == "networks" and name != "chronos"]


@pytest.fixture(autouse=True)
def no_gpu(monkeypatch):
    for kind in (CUDAAccelerator, MPSAccelerator):
        monkeypatch.setattr(kind, "is_available", staticmethod(lambda: False))


def test_a_run_and_a_study_without_a_gpu_are_refused_before_they_begin(fleet, tmp_path):
    with pytest.raises(InputError, match="torch finds no GPU"):
        quick_run(fleet, tmp_path / "run", **GPU)
    study = {"experiment": quick_experiment(fleet, **GPU).model_dump(mode="json"), "space": {"window": [2]}}
    with pytest.raises(InputError, match="torch finds no GPU"):
        fl_energy.tune(study | {"trials": 1, "out": tmp_path / "study"})
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("method", ["ffnn:fault-tolerant", "tcn:local"])
def test_a_client_without_one_says_so_and_the_server_needs_none(fleet, tmp_path, monkeypatch, method):
    # As on a cluster.
    monkeypatch.setattr(execution, "require_gpu", lambda _: None)
    with pytest.raises(InputError, match=r"^training\.accelerator is gpu, but torch finds no GPU"):
        quick_run(fleet / "site0.csv", tmp_path, methods=[method], plugins=TCN, **GPU)
    assert "persistence" in fl_energy.open_run(tmp_path).methods


def pretend_gpu(monkeypatch):
    """Returns the devices that Lightning is asked for."""
    asked = []

    def on_the_cpu(accelerator, **options):
        asked.append(accelerator)
        return Trainer(accelerator="cpu", **options)

    for module in (execution, trainer):
        monkeypatch.setattr(module, "require_gpu", lambda _: None, raising=False)
    monkeypatch.setattr(trainer, "Trainer", on_the_cpu)
    return asked


@pytest.mark.parametrize("model", ["ffnn", "lstm"])
def test_with_one_every_epoch_asks_lightning_for_it(fleet, tmp_path, monkeypatch, model):
    asked = pretend_gpu(monkeypatch)
    quick_run(fleet / "site0.csv", tmp_path, methods=[f"{model}:fedavg"], **GPU)
    assert asked == ["gpu"] * 3


def test_a_run_from_a_gpu_goes_on_where_there_is_none(tmp_path, monkeypatch):
    data, on_cpu = write_fleet(tmp_path / "data", names=["alder"], days=45), {"training.accelerator": "cpu"}
    chosen = ["ffnn:fedavg", {"method": "ffnn:local", "training": {"accelerator": "gpu"}}]
    with monkeypatch.context() as patch:
        pretend_gpu(patch)
        run = quick_run(data, tmp_path / "run", methods=chosen, data__end="2023-03-25", federation__rounds=1, **GPU)
    assert len(fl_energy.forecast(run, data))
    with pytest.raises(InputError, match="torch finds no GPU"):
        fl_energy.update(run, data, out=tmp_path / "refused", quiet=True)
    assert not (tmp_path / "refused").exists()
    assert fl_energy.update(run, data, overrides=on_cpu, out=tmp_path / "new", quiet=True).status == "complete"


def test_a_study_may_change_its_device(tmp_path):
    settings = StudySettings(name="s", experiment={}, space={"window": [1]}, trials=1)
    for device in ("gpu", "cpu"):
        StudyFolder(tmp_path, settings, {"experiment": {"training": {"accelerator": device, "epochs": 1}}})
    with pytest.raises(InputError, match="with another 'experiment'"):
        StudyFolder(tmp_path, settings, {"experiment": {"training": {"accelerator": "cpu", "epochs": 2}}})


@pytest.mark.parametrize(
    ("settings", "what"),
    [
        ({"training__engine": "loop"}, "training.engine: loop"),
        ({"training__optimizer": "pso"}, "a particle swarm"),
        ({"privacy": {"mode": "record", "epsilon": 1}}, "DP-SGD"),
        ({"methods": "lightgbm:local"}, "lightgbm"),
    ],
)
def test_what_cannot_use_one_is_refused(fleet, settings, what):
    with pytest.raises(InputError, match=f"is gpu, but {what} runs on the CPU only"):
        check_methods(quick_experiment(fleet, **GPU, **settings))
    check_methods(quick_experiment(fleet, **GPU, methods="lightgbm:local,lstm:local"))


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_and_its_optimisers_state_follow_it_to_another_device(name):
    model, windows = build_model(Method(label=name, model=name), SHAPE, seed=0), dummy_windows(SHAPE, 4)
    learner = Learner(model, windows, model.initial, steps=7)
    model.module.to("meta").train()
    # Between the CPU and a GPU, parameters stay the same objects. On the way to `meta` they do not.
    model.ordered = {key: model.module.get_parameter(key) for key in model.ordered}
    past, ahead, targets = (part.to("meta") for part in batch_of(windows, slice(None)))
    model.loss.each(model.module(past, ahead), targets).mean().backward()
    optimizer = default_optimizer(model.module, model.settings)
    load_optimizer_state(learner, [optimizer])
    places = {(key, value.device) for state in optimizer.state.values() for key, value in state.items()}
    assert places == {(key, torch.device("meta")) for key in ("step", "exp_avg", "exp_avg_sq")}
