"""Sites that stand apart from the others."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

# Readings as a share of the site's own 99th percentile.
GRID = np.linspace(-1.25, 1.5, 221)

_BANDWIDTH = 0.04
_MIN_SITES = 4
_ROBUST_DEVIATIONS = 3.5
_MIN_DISTANCE = 0.2
_LEVEL_FACTOR = 50


def level_and_density(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The site's 99th percentile, and a Gaussian kernel density of its readings on GRID."""
    values = values[~np.isnan(values)]
    level = float(np.quantile(np.abs(values), 0.99)) or 1.0
    spacing = GRID[1] - GRID[0]
    cells = np.rint((np.clip(values / level, GRID[0], GRID[-1]) - GRID[0]) / spacing).astype(int)
    shares = np.bincount(cells, minlength=len(GRID)) / len(values)
    return level, gaussian_filter1d(shares, _BANDWIDTH / spacing) / spacing


def standing_apart(levels: dict[str, float], densities: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """Why each such site does: by the shape of its density, or by a level that suggests another unit."""
    reasons: dict[str, list[str]] = {name: [] for name in levels}
    if len(levels) >= 3:
        usual = np.median(list(levels.values()))
        for name, level in levels.items():
            if max(level / usual, usual / level) > _LEVEL_FACTOR:
                reasons[name].append(f"its readings are {level / usual:.3g} times the usual site's; check the unit")
    if len(levels) >= _MIN_SITES:
        curves = np.array(list(densities.values()))
        distances = np.abs(curves - np.median(curves, axis=0)).sum(axis=1) * (GRID[1] - GRID[0]) / 2
        spread = 1.4826 * np.median(np.abs(distances - np.median(distances)))
        limit = max(np.median(distances) + _ROBUST_DEVIATIONS * spread, _MIN_DISTANCE)
        for name, distance in zip(densities, distances, strict=True):
            if distance > limit:
                reasons[name].append(f"{distance:.0%} of its density lies elsewhere than the usual site's")
    return reasons
