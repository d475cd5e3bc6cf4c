import numpy as np
import pytest
import torch

from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import SwarmSettings
from fl_energy.models import build_model
from fl_energy.training.networks import swarm as swarm_epoch
from fl_energy.training.networks.swarm import minimise
from tests.learning import train_for
from tests.models.test_contract import SHAPE, TEST

# Each with its minimum, 0, at (1, 1).
FUNCTIONS = {
    "sphere": lambda x: (x - 1).square().sum(1),
    "rosenbrock": lambda x: 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2,
    "rastrigin": lambda x: ((x - 1).square() + 10 - 10 * torch.cos(2 * torch.pi * (x - 1))).sum(1),
    "ackley": lambda x: (
        20
        + np.e
        - 20 * torch.exp(-0.2 * (x - 1).square().mean(1).sqrt())
        - torch.cos(2 * torch.pi * (x - 1)).mean(1).exp()
    ),
}


def network(name, **pso):
    models = {"lstm": {"units": [4, 3], "bidirectional": True, "dense": 4, "dropout": 0.3}}
    models |= {other: {"dense": 5, "activation": "tanh"} for other in ("ffnn", "narx")}
    return build_model(
        Method(label="m", model=name, models=models, training={"optimizer": "pso", "pso": pso}), SHAPE, 0
    )


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("seed", range(3))
def test_the_known_optimum_is_found(name, seed):
    settings = SwarmSettings(particles=40, iterations=300, spread=5, velocity_limit=1, stall=None)
    best, loss = minimise(FUNCTIONS[name], torch.tensor([-2.0, -2.0], dtype=torch.float64), settings, seed)
    assert best.tolist() == pytest.approx([1, 1], abs=0.01) and loss < 1e-4


def test_positions_and_velocities_are_bounded_and_a_stall_ends_the_search():
    seen = []

    def downhill_for_ever(swarm):
        seen.append(swarm.clone())
        return swarm.sum(1)

    settings = SwarmSettings(iterations=500, position_limit=1, velocity_limit=0.2, stall=5)
    assert minimise(downhill_for_ever, torch.zeros(2), settings, 0)[1] == -2
    assert len(seen) < 50 and torch.stack(seen).diff(dim=0).abs().max() <= 0.2 + 1e-6


@pytest.mark.parametrize("name", ["lstm", "ffnn", "narx"])
def test_the_batched_swarm_agrees_with_each_particle_by_itself(name, monkeypatch):
    monkeypatch.setattr(swarm_epoch, "_VALUES_AT_ONCE", 5000)
    model = network(name)
    swarm = torch.randn(
        4, sum(weight.numel() for weight in model.module.parameters()), generator=torch.Generator().manual_seed(0)
    )
    batched = swarm_epoch.swarm_losses(model, swarm, TEST)
    for particle, loss in zip(swarm, batched, strict=True):
        model.load_vector(particle.numpy())
        assert model.loss_on(TEST) == pytest.approx(loss.item(), rel=1e-4)


@pytest.mark.parametrize("name", ["lstm", "ffnn", "narx"])
def test_a_swarm_trains_a_network(name):
    model = network(name, sample=None, iterations=25)
    before = model.loss_on(TEST)
    assert train_for(model, TEST, [1])[0] == pytest.approx(model.loss_on(TEST), rel=1e-4)
    assert model.loss_on(TEST) < 0.6 * before


def test_the_proximal_term_holds_a_swarm_too():
    def distance(strength):
        model = network("ffnn", iterations=10)
        start = model.weights()
        train_for(model, TEST, [1], pull=strength, anchor=model.vector())
        return sum(np.abs(array - start[key]).sum() for key, array in model.weights().items())

    assert distance(100) == 0 < distance(0)


def test_the_fast_tanh_is_tanh():
    values = torch.linspace(-12, 12, 999)
    with torch.no_grad():
        torch.testing.assert_close(network("ffnn").module.layers[1](values.clone()), values.tanh(), atol=3e-7, rtol=0)
