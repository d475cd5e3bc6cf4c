"""A client's training in a round of averaging, with all that it keeps from one to the next."""

import numpy as np

from fl_energy.data.windows.windows import join_windows
from fl_energy.errors import Refusal
from fl_energy.federation.aggregation.compression import PACKED, packed, unpacked
from fl_energy.federation.aggregation.misbehaviour import factor_of, training_windows
from fl_energy.federation.client.participant import Participant
from fl_energy.federation.client.round_memory import OWN, RoundMemory
from fl_energy.federation.protocol.updates import SENT, RoundRequest
from fl_energy.models.networks.network import VECTOR, buffers_in
from fl_energy.runs.stored_models import previous_personal_models
from fl_energy.seeding import derive_seed
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.algorithms.calls import SITE_HOOKS, as_tensors, state_from
from fl_energy.training.algorithms.interface import SiteView
from fl_energy.training.algorithms.site_round import play_at_site
from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.networks.scheduling import Training, trained_in_turn
from fl_energy.training.task import Task

_UNSENT, _STATE = "unsent", "state"


def whole_weights(participant: Participant, task: Task, shared: Arrays, number: int) -> Arrays:
    """With what stays, as the client had it after that round, or else as an earlier fit has left it."""
    if not task.partition.staying:
        return shared
    own = RoundMemory(participant.paths, task.method.label, participant.settings.name).own_weights(number)
    if not own and task.warm:
        before = [one for site in participant.sites for one in previous_personal_models(task, participant.paths, site)]
        network = task.network.load_weights(before[-1]) if before else None
        own = task.partition.own({VECTOR: network.vector()} | network.buffers()) if network else {}
    return task.partition.joined(shared, own)


class LocalRound:
    def __init__(self, participant: Participant, request: RoundRequest) -> None:
        (task, sites), self.name = participant.take_on(request), participant.settings.name
        self.request, self._task, method = request, task, task.method
        if participant.settings.remote and method.faults.attack:
            raise Refusal(
                f"Client {self.name!r} is on a machine of its own, and plays no attacker. Drop faults.attack."
            )
        self._turn, per_round = request.turn or request.round, method.federation.local_epochs
        remembers = method.algorithm or method.federation.compression == "top-k"
        self._memory = RoundMemory(participant.paths, method.label, self.name) if remembers else None
        self._kept = self._memory.up_to(self._turn - 1) if self._memory else Snapshot()
        start = whole_weights(participant, task, request.weights, self._turn - 1)
        self.learner = Learner(
            task.network,
            join_windows([training_windows(site, method.faults, self.name) for site in sites.values()]),
            start[VECTOR],
            pull=request.proximal_mu,
            anchor=start[VECTOR],
            buffers=buffers_in(start),
            epochs=method.federation.rounds * per_round,
            validation_losses=request.validation_losses,
        )
        self.epochs = [
            Epoch(
                self.learner,
                (request.round - 1) * per_round + at,
                derive_seed(task.seed, self.name, (self._turn - 1) * per_round + at),
            )
            for at in range(1, per_round + 1)
        ]
        # By the algorithm, beside the update.
        self._sent: Arrays = {}
        # Not if an earlier answer to this round is repeated.
        self._has_trained = False

    def training(self) -> Training[float]:
        calls = self._task.calls() if self._task.method.algorithm else None
        if not (calls and calls.defines(*SITE_HOOKS)):
            return (yield from trained_in_turn(self.epochs))
        state, received = state_from(self._kept, _STATE), as_tensors(self.request.received)
        site = SiteView(self.name, self.request.round, self._task.network.module, state, received)
        loss, sent = play_at_site(calls, site, self.epochs)
        self._task.require_sent(sent)
        self._sent = {SENT + name: one for name, one in sent.items()}
        self._kept = Snapshot({_UNSENT: self._kept.groups.get(_UNSENT, {})}) | calls.stored_state(
            site.state, "site"
        ).nested(_STATE)
        return loss

    def trained_weights(self) -> Arrays:
        """All that travels, once it has trained."""
        self._has_trained, factor = True, factor_of(self._task.method.faults, self.name)
        weights, shared = self._task.partition.shared(self.learner.state), self.request.arrays[VECTOR]
        return weights | self._sent | ({VECTOR: shared + factor * (weights[VECTOR] - shared)} if factor != 1 else {})

    def as_it_leaves(self, arrays: Arrays) -> Arrays:
        """Compressed, if asked. What top-k leaves out is added to the next change (Stich et al., 2018)."""
        settings, groups = self._task.method.federation, {OWN: self._task.partition.own(self.learner.state)}
        if settings.compression:
            change = arrays[VECTOR] - self.request.arrays[VECTOR] + self._kept.groups.get(_UNSENT, {}).get(VECTOR, 0)
            content = packed(change, settings, derive_seed(self._task.seed, self.name, "rounding", self._turn))
            arrays = buffers_in(arrays) | {PACKED: content}
            if settings.compression == "top-k":
                groups[_UNSENT] = {VECTOR: np.asarray(change - unpacked(content, len(change)))}
        if self._memory and self._has_trained:
            self._memory.save(self._turn, self._kept | Snapshot(groups), self.request.best)
        return arrays
