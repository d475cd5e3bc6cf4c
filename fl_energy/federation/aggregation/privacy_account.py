"""The noise that a budget allows, who is asked in a private round, and what all rounds have spent."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fl_energy.data.features.history import HISTORY_SPAN
from fl_energy.data.series.clock import steps_within
from fl_energy.errors import InputError
from fl_energy.federation.policy.gate import has_guarantee
from fl_energy.federation.protocol.link import Link
from fl_energy.privacy.clipping import first_bound
from fl_energy.privacy.noise import Noise
from fl_energy.training.task import Task


class PrivacyAccountant:
    def __init__(self, link: Link, task: Task, public_cohort: Callable[[int], list[int]]) -> None:
        # dp-accounting takes a second to import, and clients never need it.
        from fl_energy.privacy.accounting import Accountant

        self._task, self._public_cohort, self._nodes = task, public_cohort, list(link.clients)
        self._settings = settings = task.method.privacy
        self._asked, rounds = len(public_cohort(1)), task.method.federation.rounds
        # Sampling protects only while nobody learns who was drawn, and a list of who failed would tell.
        # So would a secure sum, whose clients know each other.
        self._in_secret = (
            settings.mode == "site"
            and settings.neighbours == "replace"
            and self._asked < len(self._nodes)
            and not (link.tolerant or task.method.federation.secure)
        )
        self.steps = round(1 / settings.sample_rate) if settings.mode == "record" else 1
        self._accountant = Accountant(
            settings,
            steps=self.steps * task.method.federation.local_epochs if settings.mode == "record" else 1,
            drawn=(self._asked, len(self._nodes)) if self._in_secret else None,
            in_shares=task.method.adds_shares_of_noise,
        )
        self._releases = self._most_releases(rounds)
        self.noise = self._accountant.noise_for(task.fits * self._releases[-1])
        self.max_rounds = bisect_right(range(1, rounds + 1), settings.epsilon or math.inf, key=self._spent_after)
        if not self.max_rounds:
            of_each_fit = f" of each of {task.fits} fits" if task.fits > 1 else ""
            raise InputError(
                f"{task.method.label}: one round{of_each_fit} costs epsilon {self._spent_after(1):.3g}, more than "
                f"the budget of {settings.epsilon:g}. Raise privacy.epsilon or the noise."
            )
        self.round, self.clip = 0, first_bound(settings, rounds, self._asked, self.noise)

    def begin(self, number: int) -> list[int]:
        """Charges the round, whatever becomes of it, and returns its cohort."""
        self.round = number
        if not self._in_secret:
            return self._public_cohort(number)
        lots = Noise(self._settings, self._task.seed, "cohort", *self._task.stream(number)).uniform(len(self._nodes))
        return [self._nodes[position] for position in np.argsort(lots)[: self._asked]]

    def details(self) -> dict[str, Any]:
        releases = self._task.fit * self._releases[self.max_rounds] + self._releases[self.round]
        settings, accountant, spent = self._settings, self._accountant, self._accountant.epsilon(self.noise, releases)
        # The settings by which clients are clustered leave without noise, and decide who trains with whom.
        guaranteed = has_guarantee(settings) and not self._task.method.clustering.by
        account: dict[str, Any] = {
            "mode": settings.mode,
            "nominal_epsilon": spent,
            "round_epsilon": accountant.epsilon(self.noise, 1),
            "noise": self.noise,
            "clip": self.clip,
            "releases": releases,
            "neighbours": "add or remove a window" if settings.mode == "record" else settings.neighbours,
            "repeatable": settings.repeatable,
            "budget_ended_training": self.max_rounds < self._task.method.federation.rounds,
        }
        if self._task.method.adds_shares_of_noise:
            account["in_shares"] = True
        if settings.mode == "record":
            shape, step = self._task.shape, pd.Timedelta(seconds=self._task.layout.step_seconds)
            # A reading is an input or a target of this many windows, those whose gaps it fills included.
            touched = shape.window + shape.horizon + 2 * self._task.preparation.cleaning.max_gap
            touched += shape.gap + steps_within(HISTORY_SPAN, step) if self._task.layout.history else 0
            if (pretrained := self._task.layout.pretrained) and shape.pretrained:
                touched += shape.gap + pretrained.context
            for unit, windows in (("reading", touched), ("day", touched + shape.steps_a_day - 1)):
                account[f"{unit}_epsilon"] = accountant.epsilon_of_group(self.noise, account["releases"], windows)
        return {"privacy": account} | ({"epsilon": spent, "delta": accountant.delta} if guaranteed else {})

    def _spent_after(self, rounds: int) -> float:
        """Every refit plays the same rounds again, on the same clients' readings."""
        return self._accountant.epsilon(self.noise, self._task.fits * self._releases[rounds])

    def _most_releases(self, rounds: int) -> list[int]:
        """After 0, 1, 2... rounds: how often the most exposed client has been asked."""
        if self._in_secret:
            return list(range(rounds + 1))
        asked, most = Counter[int](), [0]
        for number in range(1, rounds + 1):
            asked.update(self._public_cohort(number))
            most.append(max(asked.values()))
        return most
