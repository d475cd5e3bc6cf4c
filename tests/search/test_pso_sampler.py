import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from fl_energy import PSOSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture(params=[2, 6])
    def sampler(self, request):
        return lambda: PSOSampler(particles=request.param)


# Shifted, so that the middle of the range is no help.
FUNCTIONS = {
    "sphere": lambda x: np.sum((x - 1.5) ** 2),
    "rosenbrock": lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
    "rastrigin": lambda x: np.sum((x - 1.5) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1.5))),
    "ackley": lambda x: (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean((x - 1.5) ** 2)))
        - np.exp(np.mean(np.cos(2 * np.pi * (x - 1.5))))
    ),
}


def best_value(sampler, objective, trials):
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, trials, catch=[ArithmeticError])
    return study.best_value


@pytest.mark.parametrize("name", FUNCTIONS)
def test_over_ten_seeds_it_beats_random_search_at_equal_budget(name):
    def objective(trial):
        return FUNCTIONS[name](np.array([trial.suggest_float(f"x{axis}", -5, 5) for axis in range(4)]))

    swarm, random = (
        np.array([best_value(kind(seed=seed), objective, 80) for seed in range(10)])
        for kind in (PSOSampler, optuna.samplers.RandomSampler)
    )
    assert swarm.mean() < random.mean() and (swarm < random).sum() >= 7


def mixed(trial):
    rate, layers = trial.suggest_float("rate", 1e-6, 1, log=True), trial.suggest_int("layers", 1, 20)
    kind = trial.suggest_categorical("kind", ["a", "b", "c", None])
    return (np.log10(rate) + 4) ** 2 + abs(layers - 13) / 3 + (kind is not None)


def test_log_integer_and_categorical_keys_with_failed_and_pruned_trials():
    def unreliable(trial):
        value = mixed(trial)
        if trial.number % 7 == 0:
            raise ArithmeticError
        if trial.number % 5 == 0:
            trial.report(-99, 1)
            raise optuna.TrialPruned
        return value

    assert np.median([best_value(PSOSampler(seed=seed), unreliable, 120) for seed in range(5)]) < 0.02


def test_more_trials_at_once_than_particles_and_a_new_sampler_midway():
    study = optuna.create_study(sampler=PSOSampler(particles=4, seed=0))
    for batch in range(20):
        study.sampler = PSOSampler(particles=4, seed=batch)
        trials = [study.ask() for _ in range(6)]
        values = [mixed(trial) for trial in trials]
        assert len({trial.params["rate"] for trial in trials}) == 6
        for trial, value in reversed(list(zip(trials, values, strict=True))):
            study.tell(trial, value)
    assert study.best_value < 0.1 and {trial.state for trial in study.trials} == {TrialState.COMPLETE}


def test_it_maximises_and_finds_a_pareto_front():
    study = optuna.create_study(sampler=PSOSampler(seed=0), directions=["minimize", "maximize"])

    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", -5, 5)
        return x + y**2, x - y**2

    study.optimize(objective, 120)
    assert len(study.best_trials) > 10 and np.median([abs(trial.params["y"]) for trial in study.best_trials]) < 0.1
