"""A few made-up windows that stand in for a site's real ones.

They are blocks: by window, step and column, with the targets in the first column of the steps after the origin.
"""

import warnings

import numpy as np
import torch

from fl_energy.data.windows.windows import Windows
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.shape import InputShape

# Real windows that a mixture is fitted to.
_FITTED = 8192
# A component with fewer windows that do not overlap would hand them out.
FEWEST_APART = 5
_GRID = 20
# No component is narrower than this, so that one of equal members does not hand them out.
_LEAST_DEVIATION = 0.02
_COMPARED_AT_ONCE = 4096


def as_blocks(windows: Windows, picks: np.ndarray | slice) -> np.ndarray:
    past, ahead = windows.inputs(picks)
    future = np.zeros((len(past), windows.horizon, past.shape[2]), np.float32)
    future[..., past.shape[2] - windows.ahead_width :], future[..., 0] = ahead, windows.targets(picks)
    return np.concatenate([past, future], axis=1)


def as_windows(blocks: np.ndarray, shape: InputShape) -> Windows:
    series = blocks.reshape(-1, shape.past_width).astype(np.float32)
    origins = np.arange(len(blocks)) * blocks.shape[1] + shape.window - 1
    return Windows(np.nan_to_num(series), series[:, 0], origins, shape.window, shape.horizon, shape.ahead_width)


def site_place(shape: InputShape) -> int | None:
    """The column of a block that holds the site's number."""
    return None if shape.site_column is None else shape.past_width - shape.ahead_width + shape.site_column


def at_real_sites(blocks: np.ndarray, windows: Windows, shape: InputShape) -> np.ndarray:
    """Each block at the nearest of the client's own sites. A draw's noise would make it another client's."""
    if (place := site_place(shape)) is None:
        return blocks
    own, blocks = np.unique(windows.series[windows.origins + windows.gap + 1, place]), blocks.copy()
    nearest = np.abs(blocks[:, shape.window :, place].mean(axis=1)[:, None] - own).argmin(axis=1)
    blocks[..., place] = own[nearest, None]
    return blocks


def enough_disjoint_windows(origins: np.ndarray, apart: int) -> bool:
    """Whether enough of these windows share no reading, which they do not from `apart` rows on."""
    found, free_from = 0, -1
    for origin in np.sort(origins).tolist():
        if origin >= free_from:
            found, free_from = found + 1, origin + apart
    return found >= FEWEST_APART


def draw_from_mixture(teacher: Forecaster, windows: Windows, count: int, apart: int, seed: int) -> np.ndarray:
    """A draw from each component of a Gaussian mixture of the real windows, labelled by the site's own model."""
    # scikit-learn takes a second to import.
    from sklearn.cluster import KMeans

    windows = windows.sample(_FITTED, seed)
    real = np.nan_to_num(as_blocks(windows, slice(None)))
    real[:, windows.window :, 0] = 0
    rows, rng = real.reshape(len(real), -1), np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Number of distinct clusters")
        # A component needs several members to have a shape of its own.
        members = KMeans(max(min(count, len(rows) // 8), 1), n_init=1, random_state=seed % 2**32).fit_predict(rows)
    large = [one for one in np.unique(members) if enough_disjoint_windows(windows.origins[members == one], apart)]
    if not large:
        members, large = np.zeros_like(members), [0]
    drawn = []
    for component in np.resize(large, count):
        own = rows[members == component]
        # A random blend of the deviations has exactly the component's covariance.
        blend = rng.standard_normal(len(own)) @ (own - own.mean(axis=0)) / len(own) ** 0.5
        drawn.append(own.mean(axis=0) + blend + rng.normal(0, _LEAST_DEVIATION, rows.shape[1]))
    # Rounded outwards, because each extreme is a reading.
    low, high = np.floor(rows.min(axis=0) * _GRID) / _GRID, np.ceil(rows.max(axis=0) * _GRID) / _GRID
    blocks = np.clip(np.stack(drawn), low, high).reshape(count, *real.shape[1:])
    blocks[:, windows.window :, 0] = teacher.predict(as_windows(blocks, teacher.shape))[..., 0]
    return blocks


def mixup(blocks: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Mixtures of random pairs (Zhang et al., 2018). A network that sees only the few windows learns them by heart."""
    rng = np.random.default_rng(seed)
    first, second = blocks[rng.integers(len(blocks), size=(2, count))]
    shares = rng.beta(0.5, 0.5, (count, 1, 1)).astype(np.float32)
    mixed = shares * first + (1 - shares) * second
    # Real windows may lack a lead, and a blend must keep at least one.
    return np.where(np.isnan(second), first, mixed)


def nearest_real(blocks: np.ndarray, windows: Windows) -> np.ndarray:
    """Each block's root mean square distance to the nearest real window, in the scaled target's past."""
    made = torch.from_numpy(blocks[:, : windows.window, 0].astype(np.float64))
    nearest = [
        torch.cdist(
            made, torch.from_numpy(windows.inputs(slice(start, start + _COMPARED_AT_ONCE))[0][..., 0]).double()
        ).amin(1)
        for start in range(0, len(windows), _COMPARED_AT_ONCE)
    ]
    return torch.stack(nearest).amin(0).numpy() / windows.window**0.5
