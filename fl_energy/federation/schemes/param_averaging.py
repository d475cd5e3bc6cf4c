"""After Zafar (2024): clients search a grid, the server averages their best settings, and they refit."""

from functools import partial
from statistics import fmean
from typing import cast

import numpy as np

from fl_energy.config.schemes import Sends
from fl_energy.federation.aggregation.secure_rounds import means_over_sites, sites_as_term, sums_for, turn_of
from fl_energy.federation.client.participant import Participant, client_action
from fl_energy.federation.client.secure_replies import summed_as
from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme, scheme
from fl_energy.federation.secure.sums import SecureSums
from fl_energy.models.trees.booster import Booster
from fl_energy.models.trees.ensemble import START
from fl_energy.runs.stored_models import save_weights
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.task import Task
from fl_energy.training.trees.cached_ensemble import CachedEnsemble
from fl_energy.training.trees.grid_search import Choice, best_choices

SEARCH = "train.search_grid"
REFIT = "train.refit"

_WHOLE_NUMBERS = ("depth", "trees", "leaves")
_LOSSES = ("train", "validation")


@scheme("param-averaging")
class ParamAveraging(Scheme):
    """One round: nothing that a client learns from the server would change its next search."""

    personal = True
    max_rounds = 1
    stopped_early = False

    _agreed: Arrays

    def play_round(self, number: int) -> RoundOutcome:
        sums = sums_for(self.link, self.task)
        agreed = self._agree_in_a_sum(sums) if sums else self._agree()
        self._agreed = {name: np.array([choice[name] for choice in agreed]) for name in agreed[0]}
        request = Content(facts={"task": self.task, "choices": agreed})
        train_loss, validation_loss = means_over_sites(self.link, sums, REFIT, request, _LOSSES)
        return RoundOutcome(train_loss, validation_loss, len(self.link.clients) - len(self.link.tally.given_up))

    def _agree(self) -> list[Choice]:
        replies = self.link.ask_all(SEARCH, Content(facts={"task": self.task}))
        rows = [reply.numbers["rows"] for reply in replies]
        by_output = zip(*(reply.facts["choices"] for reply in replies), strict=True)
        return [average_choices(list(choices), rows) for choices in by_output]

    def _agree_in_a_sum(self, sums: SecureSums) -> list[Choice]:
        total = sums.of_all(SEARCH, Content(facts={"task": self.task}), turn_of(self.task, SEARCH)).values
        names = _searched(self.task)
        means = (total[:-1] / total[-1]).reshape(-1, len(names))
        return [average_choices([dict(zip(names, mean, strict=True))], [1]) for mean in means.tolist()]

    def finish(self) -> Arrays:
        """All that is shared: each setting's agreed value for each ensemble."""
        return self._agreed

    def snapshot(self) -> Snapshot:
        return Snapshot({"agreed": self._agreed})

    def restore(self, snapshot: Snapshot) -> None:
        self._agreed = snapshot.groups["agreed"]


def average_choices(choices: list[Choice], rows: list[float]) -> Choice:
    means = {name: fmean([choice[name] for choice in choices], rows) for name in choices[0]}
    return {name: round(mean) if name in _WHOLE_NUMBERS else mean for name, mean in means.items()}


def _searched(task: Task) -> list[str]:
    return sorted(cast(Booster, task.new_model()).ensemble.trees.grid.model_dump())


def _choices_as_term(request: Content, reply: Content) -> np.ndarray:
    names = _searched(request.task)
    return reply.numbers["rows"] * np.array([*(choice[name] for choice in reply.facts["choices"] for name in names), 1])


@client_action(SEARCH, Sends.SETTINGS)
@summed_as(_choices_as_term)
def search_grid(participant: Participant, request: Content) -> Content:
    task, sites = participant.take_on(request)
    training = [site.train for site in sites.values()]
    choices = best_choices(cast(Booster, task.new_model()), training, derive_seed(task.seed, participant.settings.name))
    return Content(numbers={"rows": sum(map(len, training))}, facts={"choices": choices})


@client_action(REFIT, Sends.LOSSES)
@summed_as(partial(sites_as_term, _LOSSES))
def refit(participant: Participant, request: Content) -> Content:
    """One model for all the client's sites."""
    task, sites = participant.take_on(request)
    model = cast(Booster, task.new_model())
    cache = CachedEnsemble(model, [site.train for site in sites.values()], [site.validation for site in sites.values()])
    start = {START: model.start_for(cache.rows[0])}
    cache.add(start)
    by_output = [model.ensemble.trees.model_copy(update=choice) for choice in request.facts["choices"]]
    trees = model.grow(
        cache.rows[0], cache.predictions[0], "own", derive_seed(task.seed, participant.settings.name), by_output
    )
    cache.add(trees)
    for name in sites:
        save_weights(participant.paths.personal_model(task.method.label, name), start | trees)
    train, validation = cache.training_loss(), cache.validation_losses()
    return Content(
        facts={
            "sites": {name: {"train": train, "validation": loss} for name, loss in zip(sites, validation, strict=True)}
        }
    )
