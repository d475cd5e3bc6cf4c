"""Grouping clients by k-means, with the number of groups that has the best silhouette."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Grouping:
    # A cluster for each row, numbered in order of first appearance.
    clusters: list[int]
    # By the number of clusters tried.
    silhouettes: dict[int, float]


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
