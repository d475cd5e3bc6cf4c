"""A change of the weights in fewer bytes: eight bits for each, or for only the largest."""

import math
import zlib

import numpy as np

from fl_energy.config.federation_settings import FederationSettings

PACKED = "packed"
# Each has a scale of its own, as layers move by different amounts.
_BLOCK = 512
_LEVELS = 127


def packed(change: np.ndarray, settings: FederationSettings, seed: int) -> np.ndarray:
    """Top-k leaves zeros, which take zlib next to no room."""
    blocks = np.pad(change.astype(np.float32), (0, -len(change) % _BLOCK))
    if settings.compression == "top-k":
        blocks[np.argsort(np.abs(blocks), kind="stable")[: -math.ceil(settings.top_k * len(change))]] = 0
    blocks = blocks.reshape(-1, _BLOCK)
    scales = np.abs(blocks).max(axis=1, keepdims=True) / np.float32(_LEVELS)
    # Up or down at random, so that the mean over clients has no bias.
    exact = blocks / np.where(scales > 0, scales, 1)
    whole = np.floor(exact + np.random.default_rng(seed).random(blocks.shape)).clip(-_LEVELS, _LEVELS)
    return np.frombuffer(zlib.compress(scales.astype("<f4").tobytes() + whole.astype(np.int8).tobytes()), np.uint8)


def unpacked(content: np.ndarray, size: int) -> np.ndarray:
    """ValueError if it is no change of that size."""
    count = -(-size // _BLOCK)
    try:
        plain = zlib.decompressobj().decompress(content.tobytes(), count * (4 + _BLOCK) + 1)
    except zlib.error as error:
        raise ValueError(error) from None
    scales, whole = np.frombuffer(plain[: 4 * count], "<f4"), np.frombuffer(plain[4 * count :], np.int8)
    return (whole.reshape(count, _BLOCK) * scales[:, None]).ravel()[:size]
