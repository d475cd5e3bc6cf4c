"""Which clients are each other's neighbours. No client is in two groups, so no two sums can be differenced."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fl_energy.config.data_settings import FeatureSettings
from fl_energy.data.features.neighbour_means import MOST_MEANS


def needs_parting(clients: int, settings: FeatureSettings) -> bool:
    return clients > settings.largest_region or _groups_among(clients, settings) > 1


def regions_of(points: Mapping[str, np.ndarray], settings: FeatureSettings) -> list[list[list[str]]]:
    """Clients by region and group. Those whose points are close stay together."""
    regions = _parted(sorted(points), points, math.ceil(len(points) / settings.largest_region))
    return [_parted(clients, points, _groups_among(len(clients), settings)) for clients in regions]


def nearest_groups(groups: list[list[str]], points: Mapping[str, np.ndarray]) -> dict[str, list[int]]:
    """By client, the numbers of the other groups whose means it gets, the nearest first."""
    centres = np.array([np.mean([points[name] for name in group], axis=0) for group in groups])
    nearest = {}
    for own, group in enumerate(groups):
        for name in group:
            order = np.argsort(np.linalg.norm(centres - points[name], axis=1).round(9), kind="stable").tolist()
            nearest[name] = [other for other in order if other != own][: MOST_MEANS - 2]
    return nearest


def on_the_globe(place: Sequence[float]) -> np.ndarray:
    north, east = np.radians(place)
    return np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _groups_among(clients: int, settings: FeatureSettings) -> int:
    """A group keeps its mean with half of its clients away."""
    return max(clients // (2 * settings.fewest_neighbours), 1)


def _parted(clients: list[str], points: Mapping[str, np.ndarray], parts: int) -> list[list[str]]:
    """Into parts of equal size, by cuts across the direction in which the points spread most."""
    if parts == 1:
        return [sorted(clients)]
    spread = np.array([points[name] for name in clients], float)
    spread -= spread.mean(axis=0)
    along = spread @ np.linalg.svd(spread, full_matrices=False)[2][0]
    # The direction's sign is the library's choice, and ties must not hang on the last digits.
    along = np.round(along * np.sign(along[np.argmax(np.abs(along).round(9))]), 9)
    order = [clients[place] for place in np.argsort(along, kind="stable")]
    cut = len(order) * (parts // 2) // parts
    return _parted(order[:cut], points, parts // 2) + _parted(order[cut:], points, parts - parts // 2)
