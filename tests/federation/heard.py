import numpy as np

from tests.fleet import flat


def rounds_heard(wiretap):
    """Per round: the weights sent, each client's weights and window count, and the aggregate."""
    rounds = {}
    for kind, request, reply, client in wiretap:
        if kind == "train":
            entry = rounds.setdefault(request.facts["server-round"], {"sent": flat(request.arrays), "replies": {}})
            entry["replies"][client] = flat(reply.arrays), reply.numbers["num-examples"]
        elif kind == "evaluate":
            entry["result"] = flat(request.arrays)
    return list(rounds.values())


def weighted_mean(entry):
    updates, counts = zip(*entry["replies"].values(), strict=True)
    return np.average(updates, axis=0, weights=counts)
