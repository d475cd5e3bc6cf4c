"""A round's replies as terms of secure sums, and those sums as the means that a scheme needs."""

import math
from collections.abc import Sequence
from statistics import fmean

import numpy as np
from flwr.app import Message

from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import WEIGHT, Content
from fl_energy.federation.secure.sums import SecureSums
from fl_energy.models.networks.network import VECTOR
from fl_energy.storage import Arrays
from fl_energy.training.task import Task


def sums_for(link: Link, task: Task) -> SecureSums | None:
    settings = task.method.federation
    if not settings.secure:
        return None
    facts = {"preparation": task.preparation}
    return SecureSums(link, facts, settings.min_replies, settings.deadline, steady=settings.fraction == 1)


def turn_of(task: Task, *what: str | int) -> str:
    return " ".join(map(str, (task.method.label, task.fit, *what)))


def update_as_term(request: Content, reply: Content) -> np.ndarray:
    """How the weights and buffers have changed, and the loss, each times the client's weight; then that weight."""
    task, weight = request.task, reply.numbers[WEIGHT]
    if task.method.adds_shares_of_noise:
        return reply.arrays[VECTOR]
    changes = {name: _change(request.arrays[name], reply.arrays[name]) for name in sorted(request.arrays)}
    # Only one site trains such a part, so the sum would show it bare.
    changes[VECTOR][task.network.places_of_sites(reply.facts.get("site_rows", []))] = 0
    loss = 0.0 if task.method.privacy.on else reply.numbers["loss"]
    return weight * np.concatenate([*changes.values(), [loss, 1]])


def mean_update(shared: Arrays, total: np.ndarray) -> Content:
    """As if one client had trained on all windows."""
    mean, arrays, start = total / total[-1], {}, 0
    for name in sorted(shared):
        old, start = shared[name], start + shared[name].size
        change = mean[start - old.size : start].reshape(old.shape)
        if old.dtype.kind in "iu":
            arrays[name] = np.asarray(old + change.round().astype(np.int64), old.dtype)
        else:
            arrays[name] = np.asarray(old + change >= 0.5 if old.dtype == bool else old + change, old.dtype)
    return Content(arrays, {WEIGHT: float(total[-1]), "loss": float(mean[-2])})


def as_reply(content: Content, request: Message) -> Message:
    return Message(content.to_records(), reply_to=request)


def loss_as_term(request: Content, reply: Content) -> np.ndarray:
    return reply.numbers["sites"] * np.array([reply.numbers["loss"], 1])


def sites_as_term(keys: Sequence[str], request: Content, reply: Content) -> np.ndarray:
    """These entries summed over a client's sites, how often each is withheld, and the number of sites."""
    rows = np.array([[site[key] for key in keys] for site in reply.facts["sites"].values()], float)
    blank = np.isnan(rows)
    return np.concatenate([np.where(blank, 0, rows).sum(axis=0), blank.sum(axis=0), [len(rows)]])


def means_over_sites(
    link: Link, sums: SecureSums | None, message_type: str, request: Content, keys: Sequence[str]
) -> list[float]:
    """Of an action that answers by site, and is summed by `sites_as_term`."""
    if sums is None:
        sites = link.ask_sites(message_type, request).values()
        return [fmean(site[key] for site in sites) for key in keys]
    turn = turn_of(request.facts["task"], message_type, request.facts.get("epoch", 0))
    total = sums.of_all(message_type, request, turn).values
    return [math.nan if blanks else float(one / total[-1]) for one, blanks in total[:-1].reshape(2, -1).T]


def _change(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    # A mask among the buffers may hold infinities by design.
    return np.subtract(new, old, out=np.zeros(old.shape), where=new != old, dtype=np.float64).ravel()
