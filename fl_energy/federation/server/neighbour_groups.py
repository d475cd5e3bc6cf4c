"""Which clients are each other's neighbours. No client is in two groups, so no two sums can be differenced."""

import math
from collections.abc import Mapping, Sequence

import numpy as np


def grouped(clients: Sequence[str], places: Mapping[str, Sequence[float]], largest: int) -> list[list[str]]:
    """Halved across their widest extent until small enough. Unless all have a place, by name."""
    clients = sorted(clients)
    if len(clients) <= largest:
        return [clients]
    if all(places.get(name) for name in clients):
        north, east = np.array([places[name] for name in clients]).T
        # From the first client, so that the date line parts nobody.
        east = ((east - east[0] + 180) % 360 - 180) * math.cos(math.radians(north.mean()))
        clients = [clients[place] for place in np.argsort(max(north, east, key=np.ptp), kind="stable")]
    half = len(clients) // 2
    return grouped(clients[:half], places, largest) + grouped(clients[half:], places, largest)
