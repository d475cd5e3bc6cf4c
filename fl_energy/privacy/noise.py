"""Random numbers that no seed gives away, unless a simulation asks for that."""

import os

import numpy as np
from scipy.special import ndtri

from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.seeding import derive_seed


class Noise:
    def __init__(self, settings: PrivacySettings, seed: int, *stream: str | int) -> None:
        repeatable = np.random.default_rng(derive_seed(seed, "privacy", *stream))
        self._bytes = repeatable.bytes if settings.repeatable else os.urandom

    def uniform(self, size: int) -> np.ndarray:
        """Strictly between 0 and 1."""
        return ((np.frombuffer(self._bytes(8 * size), np.uint64) >> 12) + 0.5) / 2**52

    def gaussian(self, size: int, deviation: float) -> np.ndarray:
        return deviation * ndtri(self.uniform(size))

    def skellam(self, size: int, variance: float) -> np.ndarray:
        # numpy's own generators are not made to keep secrets.
        from randomgen import ChaCha

        stream = np.random.Generator(ChaCha(key=int.from_bytes(self._bytes(32)), rounds=20))
        return stream.poisson(variance / 2, size) - stream.poisson(variance / 2, size)

    def laplace(self, size: int, scale: float) -> np.ndarray:
        return scale * np.log(self.uniform(size) / self.uniform(size))
