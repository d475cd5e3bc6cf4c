"""After Zafar (2024): clients search a grid, the server averages their best settings, and they refit."""

from statistics import fmean
from typing import cast

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.messages import Losses, MessageType, TaskRequest, Weighted
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.federation.secure.sums import means_over
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.ensemble import START
from fl_energy.runs.stored_models import save_weights
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.task import Task
from fl_energy.training.trees.cached_ensemble import CachedEnsemble
from fl_energy.training.trees.grid_search import best_choices


class RefitRequest(TaskRequest):
    # By output.
    choices: list[dict[str, int | float]]


SEARCH = MessageType("train.search_grid", TaskRequest, Weighted, Sends.SETTINGS)
REFIT = MessageType("train.refit", RefitRequest, Losses, Sends.LOSSES)

_WHOLE_NUMBERS = ("depth", "trees", "leaves")


@scheme("param-averaging")
class ParamAveraging(Scheme):
    """One round: nothing that a client learns from the server would change its next search."""

    personal = True

    _agreed: Arrays

    def play_round(self, number: int) -> RoundOutcome:
        names = _searched(self.task)
        means = np.reshape(means_over(self.link, self.sums, SEARCH, TaskRequest(task=self.task)), (-1, len(names)))
        agreed = [
            {name: round(mean) if name in _WHOLE_NUMBERS else mean for name, mean in zip(names, row, strict=True)}
            for row in means.tolist()
        ]
        self._agreed = {name: np.array([choice[name] for choice in agreed]) for name in names}
        train_loss, validation_loss = means_over(
            self.link, self.sums, REFIT, RefitRequest(task=self.task, choices=agreed)
        )
        return RoundOutcome(train_loss, validation_loss, len(self.link.clients) - len(self.link.tally.given_up))

    def finish(self) -> Arrays:
        """All that is shared: each setting's agreed value for each ensemble."""
        return self._agreed

    def snapshot(self) -> Snapshot:
        return Snapshot({"agreed": self._agreed})

    def restore(self, snapshot: Snapshot) -> None:
        self._agreed = snapshot.groups["agreed"]


def _searched(task: Task) -> list[str]:
    return sorted(cast(Booster, task.new_model()).ensemble.trees.grid.model_dump())


@answers(SEARCH)
def search_grid(participant: Participant, request: TaskRequest) -> Weighted:
    task, sites = participant.take_on(request)
    training = [site.train for site in sites.values()]
    choices = best_choices(cast(Booster, task.new_model()), training, derive_seed(task.seed, participant.settings.name))
    values = [choice[name] for choice in choices for name in _searched(task)]
    return Weighted(values=values, weight=sum(map(len, training)))


@answers(REFIT)
def refit(participant: Participant, request: RefitRequest) -> Losses:
    """One model for all the client's sites."""
    task, sites = participant.take_on(request)
    model = cast(Booster, task.new_model())
    cache = CachedEnsemble(model, [site.train for site in sites.values()], [site.validation for site in sites.values()])
    start = {START: model.start_for(cache.rows[0])}
    cache.add(start)
    by_output = [model.ensemble.trees.model_copy(update=choice) for choice in request.choices]
    trees = model.grow(
        cache.rows[0], cache.predictions[0], "own", derive_seed(task.seed, participant.settings.name), by_output
    )
    cache.add(trees)
    for name in sites:
        save_weights(participant.paths.personal_model(task.method.label, name), start | trees)
    return Losses(values=[cache.training_loss(), fmean(cache.validation_losses())], weight=len(sites))
