"""Plays an algorithm at a made-up site, so that what cannot work is named before any training."""

import math
from typing import Any

from flwr.app import Message

from fl_energy.errors import InputError, listing
from fl_energy.federation.aggregation.algorithm_adapter import AlgorithmAggregator
from fl_energy.federation.aggregation.strategy_adapter import first_shared
from fl_energy.federation.protocol.messages import WEIGHT
from fl_energy.federation.protocol.updates import SENT, RoundRequest, Update
from fl_energy.journal import Journal, writing_to
from fl_energy.models.networks.network import VECTOR, buffers_in
from fl_energy.models.shape import dummy_windows
from fl_energy.training.algorithms.calls import SITE_HOOKS, as_tensors, state_from
from fl_energy.training.algorithms.interface import SiteView
from fl_energy.training.algorithms.site_round import play_at_site
from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.rehearsal import PLANNED_EPOCHS
from fl_energy.training.task import Task

_ROUNDS = 2


def rehearse_algorithm(task: Task, node: int) -> tuple[Task, list[str]]:
    """Returns the task with the shapes of what sites send, and warnings."""
    calls, method = task.calls(), task.method
    if not task.partition.shapes:
        raise InputError(f"{calls.subject} breaks a rule: some parameter must travel, and `stays` keeps all.")
    if (hooks := calls.defines(*SITE_HOOKS)) and (method.privacy.dp_sgd or method.training.optimizer == "pso"):
        manner = "DP-SGD" if method.privacy.dp_sgd else "a particle swarm"
        raise InputError(f"{calls.subject} defines {listing(hooks)}, and {manner} takes its own steps. Drop one.")
    gentle = method.training.but(accelerator="cpu", precision="32", optimizer="sgd", learning_rate=1e-3)
    trial, state, at_site = task.with_method(training=gentle), dict[str, Any](), Journal()
    shared, server = first_shared(trial), AlgorithmAggregator(trial, 1)
    for number in range(1, _ROUNDS + 1):
        (message,) = server.requests(RoundRequest(task=trial, round=number, arrays=shared), [node])
        request, calls = RoundRequest.of(message), trial.calls()
        whole = trial.partition.joined(request.weights, {})
        learner = Learner(
            trial.network, dummy_windows(task.shape, 4), whole[VECTOR], buffers=buffers_in(whole), epochs=PLANNED_EPOCHS
        )
        site = SiteView("a made-up site", number, trial.network.module, state, as_tensors(request.received))
        with writing_to(at_site):
            _, sent = play_at_site(calls, site, [Epoch(learner, number, 0)])
        state = state_from(calls.stored_state(site.state, "site").nested("state"), "state")
        if number == 1:
            shapes = {name: list(one.shape) for name, one in sent.items()}
            task, trial = task.but(sent=shapes), trial.but(sent=shapes)
            server = AlgorithmAggregator(trial, 1)
        trial.require_sent(sent)
        arrays = trial.partition.shared(learner.state) | {SENT + name: one for name, one in sent.items()}
        reply = Message(Update(arrays=arrays, numbers={WEIGHT: 1, "loss": math.nan}).to_records(), reply_to=message)
        shared = server.merge(number, shared, [reply])[0] or shared
        server.restore(server.snapshot())
    if task.sent and method.privacy.on:
        raise InputError(
            f"{calls.subject} can give no privacy guarantee: it sends {listing(task.sent, 3)} beside the update, and "
            "only the update is clipped and takes noise. Choose another method, or set privacy per method."
        )
    is_silent = task.withholds or method.federation.secure
    return task, [f"{calls.subject}: in a private or secure run, sites send nothing that it logs."] * bool(
        is_silent and at_site.means()
    )
