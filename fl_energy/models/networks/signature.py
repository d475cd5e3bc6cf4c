"""A few numbers that follow from what a network computes, and not from how its code is written."""

import math
import zlib

import numpy as np

from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.networks.network import Network
from fl_energy.models.shape import dummy_windows
from fl_energy.seeding import seeded_globally

_LENGTH = 4


def signature_of(network: Network) -> list[float]:
    """Projections of its forecasts under fixed weights, and a digest of their names. It overwrites the weights."""
    rng, parts = np.random.default_rng(0), [np.zeros(0)]
    for parameter in network.ordered.values():
        # Of a size that keeps every layer's effect in the output.
        size = 1 / math.sqrt(parameter[0].numel()) if parameter.dim() > 1 else 0.5
        parts.append(rng.uniform(-1.7, 1.7, parameter.numel()) * size)
    network.load_vector(np.concatenate(parts, dtype=np.float32))
    with seeded_torch(0), seeded_globally(0):
        forecasts = np.nan_to_num(network.predict(dummy_windows(network.shape, 8)), posinf=0, neginf=0).ravel()
    projections = rng.standard_normal((_LENGTH, len(forecasts))) @ forecasts / math.sqrt(len(forecasts))
    names = repr(sorted((name, array.shape) for name, array in network.weights().items()))
    return [float(zlib.crc32(names.encode())), *(float(f"{value:.7g}") for value in projections)]


def same_signature(one: list[float], other: list[float]) -> bool:
    """Up to another processor's rounding."""
    return one[0] == other[0] and math.dist(one[1:], other[1:]) <= 1e-4 * math.hypot(*one[1:])
