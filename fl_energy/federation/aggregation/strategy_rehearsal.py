"""Plays a plug-in's strategy on made-up updates, so that what cannot work is named before any training."""

import math

import numpy as np
from flwr.app import Message
from flwr.serverapp.strategy import (
    DifferentialPrivacyClientSideAdaptiveClipping,
    DifferentialPrivacyClientSideFixedClipping,
    FedAvg,
)

from fl_energy.config.registry import STRATEGIES
from fl_energy.errors import InputError, listing
from fl_energy.federation.aggregation.strategies import with_wrapped
from fl_energy.federation.aggregation.strategy_adapter import Aggregator, NamedAggregator, first_shared, state_is_lost
from fl_energy.federation.protocol.messages import WEIGHT
from fl_energy.federation.protocol.updates import RoundRequest, Update
from fl_energy.models.networks.network import VECTOR
from fl_energy.storage import Arrays
from fl_energy.training.stored_state import UnstorableError
from fl_energy.training.task import Task

_ROUNDS = 3
_NEEDS_A_MOD = (DifferentialPrivacyClientSideAdaptiveClipping, DifferentialPrivacyClientSideFixedClipping)


def rehearse_strategy(task: Task, nodes: list[int]) -> tuple[list[str], bool]:
    """Returns warnings, and whether a checkpoint can hold the strategy's state."""
    method, entry = task.method, STRATEGIES.entries[str(task.method.scheme)]
    subject, cohort = f"{method.label}: the {entry}", nodes[: method.cohort_size(len(nodes))]

    def fresh() -> NamedAggregator:
        return NamedAggregator(entry, task, nodes)

    played, resumed, shared, lost = fresh(), fresh(), first_shared(task), None
    if any(isinstance(part, _NEEDS_A_MOD) for part in with_wrapped(played.strategy)):
        raise InputError(f"{subject} has clients clip in a mod, which ours do not run. Use the privacy settings.")
    for number in range(1, _ROUNDS):
        shared = _play(played, task, number, shared, cohort)
    try:
        resumed.restore(played.snapshot())
        if not _agree(*(_play(one, task, _ROUNDS, shared, cohort) for one in (played, resumed))):
            lost = "something outside its attributes"
    except UnstorableError as error:
        lost = str(error)
    if method.privacy.on and lost:
        raise InputError(f"{subject} {state_is_lost(lost)}, and private rounds cannot be played twice.")
    if method.privacy.on or method.federation.secure:
        apart, as_mean = (_play(fresh(), task, 1, first_shared(task), cohort, averaged) for averaged in (False, True))
        if not _agree(apart, as_mean):
            cannot, key = (
                ("give no privacy guarantee", "privacy") if method.privacy.on else ("use no secure sum", "secure")
            )
            raise InputError(
                f"{subject} can {cannot}: it does not go by the mean of the updates, "
                f"which is all that it would be shown. Choose another method, or set {key} per method."
            )
    warnings = [f"{subject} {state_is_lost(lost)}, so a resumed run would start this method over."] if lost else []
    if played.unread_config:
        warnings.append(f"{subject} sends {listing(sorted(played.unread_config))}, which clients do not read.")
    kind = type(played.strategy)
    if issubclass(kind, FedAvg) and not kind.aggregate_evaluate.__module__.startswith("flwr."):
        warnings.append(f"{subject} defines aggregate_evaluate, which is not called: all clients validate each round.")
    return warnings, not lost


def _play(
    aggregator: Aggregator, task: Task, number: int, shared: Arrays, cohort: list[int], averaged: bool = False
) -> Arrays:
    asked = aggregator.requests(RoundRequest(task=task, round=number, arrays=shared), cohort)
    requests = sorted(asked, key=lambda one: one.metadata.dst_node_id)
    rng = np.random.default_rng(number)
    steps = 0.01 * rng.standard_normal((len(requests), len(shared[VECTOR])), np.float32)
    replies = []
    for request, step in zip(requests, steps.mean(axis=0, keepdims=True) if averaged else steps, strict=False):
        numbers = {WEIGHT: 1, "loss": math.nan if task.method.privacy.on else rng.uniform(0.01, 0.1)}
        update = Update(arrays=shared | {VECTOR: shared[VECTOR] + step}, numbers=numbers)
        replies.append(Message(update.to_records(), reply_to=request))
    merged, _ = aggregator.merge(number, shared, replies)
    if merged is None and not averaged:
        raise InputError(
            f"{task.method.label}: the {aggregator.entry} makes no model of {len(replies)} updates. "
            "Change its settings, or add clients."
        )
    return merged or shared


def _agree(one: Arrays, other: Arrays) -> bool:
    return np.allclose(one[VECTOR], other[VECTOR], rtol=1e-4, atol=1e-5)
