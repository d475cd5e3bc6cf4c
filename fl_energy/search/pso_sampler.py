"""Particle swarm optimisation as an Optuna sampler."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.search_space import intersection_search_space
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

Numeric = FloatDistribution | IntDistribution

# As shares of a range. Without the jitter, the leading particle would try the same point for ever.
_JITTER = 0.02
_VELOCITY_LIMIT = 0.5
_MUTATION = 0.1


class PSOSampler(BaseSampler):
    """Trial n is a move of particle n modulo `particles`.

    The swarm is read off the study's trials, a particle's velocity being its last move. So it needs no state of its
    own, survives a resume, and never waits for a generation to end. Running, failed and pruned trials give positions
    but no bests. A categorical value is kept or copied from a best, with odds like the pulls. With several objectives
    the bests are drawn from the Pareto fronts.
    """

    def __init__(
        self, particles: int = 6, inertia: float = 0.4, c1: float = 1.0, c2: float = 1.8, seed: int | None = None
    ) -> None:
        if particles < 2:
            raise ValueError("A swarm needs at least 2 particles")
        self._particles = particles
        self._pulls = np.array([inertia, c1, c2])
        self._rng = np.random.default_rng(seed)
        self._random = RandomSampler(seed)

    def reseed_rng(self) -> None:
        self._rng = np.random.default_rng()
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: distribution for name, distribution in shared.items() if not distribution.single()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        return self._random.sample_independent(study, trial, param_name, param_distribution)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        placed = [
            other
            for other in study.get_trials(deepcopy=False)
            if other.number != trial.number and search_space.items() <= other.distributions.items()
        ]
        path = [other for other in placed if (trial.number - other.number) % self._particles == 0]
        leader = self._best_of(placed, study.directions)
        if not path or leader is None:
            return {name: self.sample_independent(study, trial, name, one) for name, one in search_space.items()}
        here, before, own_best = path[-1], path[-2:][0], self._best_of(path, study.directions) or path[-1]
        moved = {}
        for name, distribution in search_space.items():
            values = [other.params[name] for other in (here, before, own_best, leader)]
            if isinstance(distribution, CategoricalDistribution):
                moved[name] = self._choose(distribution, values)
            else:
                assert isinstance(distribution, Numeric)
                moved[name] = self._move(distribution, values)
        return moved

    def _best_of(self, trials: list[FrozenTrial], directions: Sequence[StudyDirection]) -> FrozenTrial | None:
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        if not complete:
            return None
        signs = [1 if direction == StudyDirection.MINIMIZE else -1 for direction in directions]
        losses = np.array([trial.values for trial in complete]) * signs
        front: list[int] = []
        for position in np.lexsort(losses.T[::-1]):
            if not (losses[front] <= losses[position]).all(axis=1).any():
                front.append(int(position))
        return complete[self._rng.choice(front)]

    def _choose(self, distribution: CategoricalDistribution, values: list[Any]) -> Any:
        if self._rng.random() < _MUTATION:
            return distribution.choices[self._rng.integers(len(distribution.choices))]
        here, _, own_best, leader = values
        odds = self._pulls * [1, 0.5, 0.5] + 1e-9
        return (here, own_best, leader)[self._rng.choice(3, p=odds / odds.sum())]

    def _move(self, distribution: Numeric, values: list[float]) -> float:
        ends = np.array([distribution.low, distribution.high], dtype=float)
        here, before, own_best, leader, low, high = (np.log if distribution.log else np.asarray)([*values, *ends])
        pulls = self._pulls * [1, *self._rng.random(2)]
        velocity = pulls @ [here - before, own_best - here, leader - here] + self._rng.normal(0, _JITTER * (high - low))
        limit = _VELOCITY_LIMIT * (high - low)
        position = float(np.clip(here + np.clip(velocity, -limit, limit), low, high))
        value = math.exp(position) if distribution.log else position
        if distribution.step:
            # Rounded at random, so that moves smaller than a step are not lost.
            steps = math.floor((value - distribution.low) / distribution.step + self._rng.random())
            value = distribution.low + steps * distribution.step
        value = min(max(value, distribution.low), distribution.high)
        return int(value) if isinstance(distribution, IntDistribution) else float(value)
