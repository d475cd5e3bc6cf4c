"""A method's fits: one, and another for each refit. Methods that would play the same rounds play them once."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fl_energy.config.experiment import Method
from fl_energy.federation.protocol.link import Link, Tally
from fl_energy.federation.schemes.round_plans import mean_loss
from fl_energy.federation.schemes.scheme import Scheme
from fl_energy.federation.server.rounds import RoundLoop
from fl_energy.federation.server.vetting import VettedTask
from fl_energy.models import family_of
from fl_energy.models.networks.network import same_arrays
from fl_energy.runs.observer import RoundRecord
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import fit_paths, load_weights, to_go_on_from
from fl_energy.storage import Arrays
from fl_energy.training.task import BEFORE, Task

# Nothing here has a say in those rounds.
_OWN: dict[str, Any] = {"label": True, "scheme": True, "federation": {"finetune_epochs", "finetune_rate_factor"}}


def task_of_fit(task: Task, fit: int) -> Task:
    """A network goes on from the fit before, briefly and in smaller steps. All else starts afresh."""
    method, settings = task.method, task.method.federation
    if task.schedule.update:
        return _task_of_update(task, fit)
    if fit == 0:
        return task
    can_go_on = method.capabilities.warm_starts and family_of(method.model) == "networks" and not method.clustering.by
    if not (can_go_on and settings.refit_rounds):
        return task.but(fit=fit)
    # A budget is shared out evenly, and its noise sized for the same rounds in every fit.
    if not method.privacy.on:
        rounds = min(settings.rounds, settings.refit_rounds)
        epochs = min(method.epochs, settings.refit_rounds * settings.local_epochs)
        task = task.with_method(federation=settings.but(rounds=rounds), training=method.training.but(epochs=epochs))
        task = task.at_rate(settings.refit_rate_factor)
    return task.but(fit=fit, warm=True)


def _task_of_update(task: Task, fit: int) -> Task:
    """Trees go on too. The last fit adds only the newest days, and so needs fewer rounds."""
    method, settings, update = task.method, task.method.federation, task.schedule.update
    rounds = min(settings.rounds, settings.refit_rounds or settings.rounds)
    # A budget is shared out evenly, and its noise sized for the same rounds in both fits.
    rounds = rounds if method.privacy.on else math.ceil(rounds / (1 + fit))
    epochs = min(method.epochs, rounds * settings.local_epochs)
    if fit == 0 and method.scheme == "local" and update and update.has_newcomers:
        epochs = method.epochs
    settings = settings.but(rounds=rounds, finetune_epochs=min(settings.finetune_epochs, math.ceil(rounds / 2)))
    task = task.with_method(federation=settings, training=method.training.but(epochs=epochs))
    return (task if method.privacy.on else task.at_rate(settings.refit_rate_factor)).but(fit=fit, warm=True)


@dataclass
class Fits:
    """Each fit has checkpoints of its own, so a resume passes through the finished ones without training."""

    link: Link
    vetted: VettedTask
    paths: RunPaths
    # With the rounds planned, and those played before a resume.
    on_start: Callable[[int, list[RoundRecord]], None]
    on_round: Callable[[RoundRecord], None]
    # Rounds are numbered on from fit to fit.
    history: list[RoundRecord] = field(default_factory=list)
    _started: bool = False
    # Of those rounds: how many another method played.
    _taken_over: int = 0
    _latest: Scheme | None = None

    def __iter__(self) -> Iterator[tuple[Scheme, Task, Arrays]]:
        """Each finished fit, with its shared weights. `link` counts the traffic and the absences of all."""
        shared: Arrays = {}
        other = self.vetted.task.method.rounds_of
        for fit in range(self.vetted.task.fits):
            task, before = task_of_fit(self.vetted.task, fit), len(self.history)
            paths = fit_paths(task, self.paths)
            line = replace(self.link, tally=Tally(given_up=self.link.tally.given_up))
            scheme = self._latest = replace(self.vetted, task=task).scheme(line, paths)
            if task.warm:
                scheme.go_on_from(self._start_of_update(task, shared) if task.schedule.update else shared)
            same_rounds = paths.server_checkpoint(other) if other else None
            loop = RoundLoop(scheme, paths.server_checkpoint(task.method.label), same_rounds)
            # After a fit of its own, the next would set out from other weights.
            other = other if loop.taken_over else None
            self._taken_over += loop.taken_over
            self.history += [replace(record, round=before + record.round) for record in loop.history]
            if self._started:
                for record in self.history[before:]:
                    self.on_round(record)
            elif not loop.finished or task.is_last_fit:
                self._started = True
                self.on_start(self._planned(scheme, fit, before), list(self.history))
            for record in loop.play():
                self.history.append(replace(record, round=before + record.round))
                self.on_round(self.history[-1])
            shared = scheme.finish()
            self.link.tolerant = line.tolerant
            self.link.tally.add(line.tally, rounds_before=before)
            yield scheme, task, shared

    def spent(self) -> dict[str, Any]:
        """The privacy that the rounds so far have cost, even if the last of them failed."""
        details = self._latest.details() if self._latest and self.vetted.task.method.privacy.on else {}
        return {key: details[key] for key in ("epsilon", "delta", "privacy") if key in details}

    def details(self) -> dict[str, Any]:
        shared = {"method": self.vetted.task.method.rounds_of, "rounds": self._taken_over}
        return {"shared_rounds": shared} if self._taken_over else {}

    def _start_of_update(self, task: Task, tested: Arrays) -> Arrays:
        """The old shared model. For the last fit the `tested` one, if that does better on the newest days."""
        file = self.paths.of_fit(BEFORE).shared_model(task.method.label)
        if not file.exists():
            return {}
        old = load_weights(file)
        loss = partial(mean_loss, self.link, task)
        # Under privacy no loss may leave a site. Weights that stay belong to the latest shared ones.
        if task.fit and (
            task.method.privacy.on
            or (task.method.algorithm and task.partition.staying)
            or loss(tested, "tested") <= loss(old, "old")
        ):
            return to_go_on_from(task, tested)
        return to_go_on_from(task, old)

    def _planned(self, scheme: Scheme, fit: int, before: int) -> int:
        later = self.vetted.task.fits - 1 - fit
        refit = replace(self.vetted, task=task_of_fit(self.vetted.task, 1))
        return before + scheme.max_rounds + (later and later * refit.scheme(replace(self.link), self.paths).max_rounds)


def sharing_rounds(methods: list[Method], before: RunPaths | None = None) -> list[Method]:
    """Each names the first that plays its rounds. In an update, `before` has the models that they go on from."""
    marked: list[Method] = []
    for method in methods:
        first = next((one.label for one in marked if _same_rounds(one, method, before)), None)
        marked.append(method.but(rounds_of=first) if first else method)
    return marked


def _same_rounds(one: Method, other: Method, before: RunPaths | None) -> bool:
    # Each cluster starts to fine-tune in a round of its own.
    if not {one.scheme, other.scheme} <= {"fedavg", "finetune"} or one.clustering.by:
        return False
    if one.model_dump(exclude=_OWN) != other.model_dump(exclude=_OWN):
        return False
    if before is None:
        return True
    files = before.shared_model(one.label), before.shared_model(other.label)
    return all(file.exists() for file in files) and same_arrays(*map(load_weights, files))
