"""Which sites are neighbours: by coordinates, or by a sketch from which no reading can be worked out."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fl_energy.config.data_settings import FeatureSettings
from fl_energy.data.features.neighbour_means import MOST_MEANS

# Primes, so that no sign belongs to one time of day.
WIDTHS = (31, 127, 509, 2039)
_FEWEST_CHANGES = 8
_DAY = 86_400_000_000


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


def width_for(steps: float) -> int:
    """With room for gaps."""
    return max((width for width in WIDTHS if 2 * _FEWEST_CHANGES * width <= steps), default=WIDTHS[0])


def sketch_of(terms: Iterable[tuple[int, np.ndarray]], step: int, width: int) -> np.ndarray:
    """`terms` are a first slot and scaled readings. A sign is that of the sum over every `width`-th slot.

    What is summed is how a reading's change differs from that of the day before: the weather, less the daily cycle.
    """
    day, sums, counts = max(round(_DAY / step), 1), np.zeros(width), np.zeros(width)
    for first, readings in terms:
        changes = np.diff(readings)
        unusual = changes[day:] - changes[:-day]
        (known,) = np.nonzero(~np.isnan(unusual))
        sums += np.bincount((first + known) % width, unusual[known], width)
        counts += np.bincount((first + known) % width, minlength=width)
    return np.where(counts >= _FEWEST_CHANGES, np.sign(sums), 0).astype(np.int8)
