"""What a study ends with: its best trial, or the base experiment where that is better."""

import math
from dataclasses import dataclass
from typing import Any

from fl_energy.config.experiment import Experiment, Method
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.config.loading import load_experiment
from fl_energy.errors import InputError
from fl_energy.search.space import Space
from fl_energy.search.study_folder import TRIALS, StudyFolder
from fl_energy.search.study_settings import Objective, loss_sign
from fl_energy.search.trial_scheduler import BASE


@dataclass(frozen=True)
class Winner:
    # None for the base experiment.
    trial: int | None
    # What it changes in the base experiment.
    settings: dict[str, Any]
    validation: float
    # How the best trial and the base experiment compare, as a sentence.
    comparison: str
    is_behind_base: bool = False

    @property
    def folder(self) -> str:
        """One for each winner, so that running the command again does not score the test period again."""
        return f"trial-{BASE if self.trial is None else self.trial}"


def choose_winner(folder: StudyFolder, space: Space, base: Experiment, objectives: list[Objective]) -> Winner:
    """By the first objective, and where that is level by the second."""
    trial, of_base = folder.best_trial(), folder.record[BASE]
    if trial is None:
        reasons = [error for error in folder.trials_table().get("error", []) if error] or ["the budget ran out first."]
        raise InputError(f"No trial finished: {reasons[0]} See {folder.path / TRIALS}.")
    chosen, value, first = space.settings(trial.params), trial.values[0], objectives[0]
    if "error" in of_base:
        return Winner(trial.number, chosen, value, "The base experiment failed.")
    base_losses = [loss_sign(name) * of_base[name] for name in objectives]
    trial_losses = [loss_sign(name) * one for name, one in zip(objectives, trial.values, strict=True)]
    comparison = f"The base experiment has {of_base[first]:.5g}"
    if trial_losses < base_losses:
        return Winner(trial.number, chosen, value, f"{comparison}.")
    if trial_losses == base_losses:
        return Winner(trial.number, chosen, value, f"{comparison} too, so no trial improved on it.")
    if reason := _protection_that_base_lacks(
        base.trained_methods()[0], load_experiment(base, chosen).trained_methods()[0]
    ):
        comparison += f", so no trial improved on it. It is not chosen, because {reason}."
        return Winner(trial.number, chosen, value, comparison, is_behind_base=True)
    comparison = f"No trial improved on it: trial {trial.number} came closest, with {value:.5g}."
    return Winner(None, {}, of_base[first], comparison)


def _protection_that_base_lacks(base: Method, trial: Method) -> str | None:
    """A better score must not cost a protection that the study was set to have."""
    if base.capabilities.pools_readings and not trial.capabilities.pools_readings:
        return "it pools readings"
    if trial.privacy.on and not _as_private(base.privacy, trial.privacy):
        return "it lacks the trial's differential privacy"
    if trial.federation.secure and not base.federation.secure:
        return "it lacks the trial's secure sums"
    return None


def _as_private(one: PrivacySettings, other: PrivacySettings) -> bool:
    def limits(privacy: PrivacySettings) -> list[float]:
        return [privacy.epsilon or math.inf, privacy.round_epsilon or math.inf, privacy.delta, -(privacy.noise or 0)]

    same_kind = (one.mode, one.neighbours) == (other.mode, other.neighbours)
    return same_kind and all(own <= limit for own, limit in zip(limits(one), limits(other), strict=True))
