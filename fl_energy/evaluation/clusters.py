"""Grouping clients by k-means, with the number of groups that has the best silhouette."""

from dataclasses import dataclass
from statistics import fmean

import numpy as np

# How often clients that are all alike may seem to differ.
_FALSE_ALARMS = 0.02
_SHUFFLES = 2000
# Of the adjusted Rand index, which is 1 for the same groups and 0 for unrelated ones.
_LEAST_STABILITY = 0.7


@dataclass(frozen=True)
class Grouping:
    # A cluster for each row, numbered in order of first appearance.
    clusters: list[int]
    # By the number of clusters tried.
    silhouettes: dict[int, float]
    # Of repeated signals: whether they bore out any groups.
    stable: bool | None = None


def find_clusters(signals: np.ndarray, most: int, min_size: int, seed: int) -> Grouping:
    """Fewer than three rows, or rows that are all alike, make one cluster."""
    # scikit-learn takes a second to import.
    from sklearn.cluster import KMeans
    from sklearn.metrics import silhouette_score

    counts = range(2, min(most, len(signals) - 1, len(np.unique(signals, axis=0))) + 1)
    tried = {count: KMeans(count, n_init=10, random_state=seed % 2**32).fit_predict(signals) for count in counts}
    silhouettes = {count: float(silhouette_score(signals, labels)) for count, labels in tried.items()}
    labels = tried[max(silhouettes, key=silhouettes.__getitem__)] if tried else np.zeros(len(signals), int)
    labels = _without_small_clusters(signals, labels, min_size)
    order = list(dict.fromkeys(labels))
    return Grouping([order.index(label) for label in labels], silhouettes)


def find_stable_clusters(searches: np.ndarray, most: int, min_size: int, seed: int) -> Grouping:
    """`searches` is by repetition, row and column. All rows stay together unless the repetitions bear groups out."""
    from sklearn.metrics import adjusted_rand_score

    # A repetition's own luck is the same for all rows.
    searches = searches - searches.mean(axis=1, keepdims=True)
    together, significant = [0] * searches.shape[1], _significant_columns(searches, seed)
    if not significant.any():
        return Grouping(together, {}, stable=False)
    # In units of a column's scatter between repetitions, so that the steadiest counts most.
    searches = searches[..., significant]
    searches = searches / np.sqrt(searches.var(axis=0).mean(axis=0) + 0.01 * searches.var(axis=(0, 1)))

    def grouped(repetitions: np.ndarray) -> Grouping:
        # Rounded, so that rows which are the same count as the same.
        return find_clusters(repetitions.mean(axis=0).round(6), most, min_size, seed)

    found = grouped(searches)
    without_one = (grouped(np.delete(searches, one, axis=0)) for one in range(len(searches)))
    agreements = (adjusted_rand_score(found.clusters, other.clusters) for other in without_one)
    stable = any(found.clusters) and fmean(agreements) >= _LEAST_STABILITY
    return Grouping(found.clusters if stable else together, found.silhouettes, stable)


def _significant_columns(searches: np.ndarray, seed: int) -> np.ndarray:
    """Those whose means over the repetitions lie further apart than when each repetition's rows are shuffled."""
    rng, spread = np.random.default_rng(seed), searches.mean(axis=0).var(axis=0)
    shuffled = np.array([rng.permuted(searches, axis=1).mean(axis=0).var(axis=0) for _ in range(_SHUFFLES)])
    by_chance = ((shuffled > spread) | np.isclose(shuffled, spread, atol=1e-20)).mean(axis=0)
    return by_chance <= _FALSE_ALARMS / searches.shape[2]


def _without_small_clusters(signals: np.ndarray, labels: np.ndarray, min_size: int) -> np.ndarray:
    """The smallest joins the one whose centre is nearest, until all are large enough."""
    while True:
        present, sizes = np.unique(labels, return_counts=True)
        if len(present) == 1 or sizes.min() >= min_size:
            return labels
        centres = np.stack([signals[labels == label].mean(axis=0) for label in present])
        distances = np.linalg.norm(centres - centres[sizes.argmin()], axis=1)
        distances[sizes.argmin()] = np.inf
        labels = np.where(labels == present[sizes.argmin()], present[distances.argmin()], labels)
