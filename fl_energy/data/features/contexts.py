"""What a pretrained model sees at an origin: weeks of readings with their gaps, and the weather as known by then."""

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.series.clock import microseconds
from fl_energy.data.windows.windows import Windows

_ORIGINS_AT_ONCE = 256
_DAY = pd.Timedelta(days=1)
# The model scales a covariate by its past. That must vary and cover this share of the readings, or the leads get none.
_LEAST_PAST_WEATHER = 0.1


def context_windows(features: SiteFeatures, origins: np.ndarray) -> Windows:
    """Scaled, with NaN for what is unknown. Their leads are all steps after the newest reading, delivered or not."""
    inputs = features.weather.layout.pretrained
    assert inputs is not None
    parts = np.array_split(origins, -(-len(origins) // _ORIGINS_AT_ONCE))
    blocks = np.concatenate([_blocks(features, part) for part in parts])
    (count, length, width), targets = blocks.shape, np.full(blocks.shape[:2], np.nan, np.float32)
    steps, scaled = _steps_to_leads(features, origins), features.windows.at(origins).targets(slice(None))
    np.put_along_axis(targets, inputs.context + steps, scaled, axis=1)
    rows = np.arange(count) * length + inputs.context - 1
    return Windows(blocks.reshape(-1, width), targets.ravel(), rows, inputs.context, inputs.reach, width - 1)


def at_leads(forecasts: np.ndarray, features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """From the leads of `context_windows` to the site's own."""
    return np.take_along_axis(forecasts, _steps_to_leads(features, origins)[..., None], axis=1)


def share_with_weather(contexts: np.ndarray) -> np.ndarray:
    """By window and covariate: for how many of its readings a context has it."""
    known = ~np.isnan(contexts)
    return (known[..., 1:] & known[..., :1]).sum(axis=1) / np.maximum(known[..., :1].sum(axis=1), 1)


def _steps_to_leads(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    return features.lead_positions(origins) - features.timing(origins).newest[:, None] - 1


def _were_stuck(features: SiteFeatures, positions: np.ndarray, arrived: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """Flat lines that are over. One that goes on is the latest news, as in any model's window."""
    readings, seen = features.readings[positions], features.profile.seen
    latest = np.take_along_axis(readings, np.where(arrived, positions + 1, 0).argmax(axis=1, keepdims=True), axis=1)
    over = np.logical_or.accumulate((arrived & (readings != latest))[:, ::-1], axis=1)[:, ::-1]
    # Without its zeros, a house that often stands empty would seem always lived in.
    is_usual = seen.is_idle(readings) & ((seen.idle_run or 0) * features.series.step >= _DAY)
    return (newest >= features.series.readings.stuck_from[positions]) & over & ~is_usual


def _blocks(features: SiteFeatures, origins: np.ndarray) -> np.ndarray:
    """By origin, step and column, the target first."""
    inputs, timing, profile = features.weather.layout.pretrained, features.timing(origins), features.profile
    assert inputs is not None
    newest = timing.newest[:, None]
    wanted = newest + np.arange(1 - inputs.context, inputs.reach + 1)
    positions = wanted.clip(0, len(features.readings) - 1)
    # One factor for the whole context, which the model does not notice. It follows a change of level itself.
    readings = features.readings[positions] / features.level_at(origins)[:, None]
    readings = profile.target.scale(np.minimum(readings, np.inf if profile.cap is None else profile.cap))
    arrived = (wanted >= 0) & (wanted <= newest) & ~np.isnan(readings)
    columns = [np.where(arrived & ~_were_stuck(features, positions, arrived, newest), readings, np.nan)]
    # From the first reading to the last lead, which is as much as a morning's files must have.
    spanned = np.logical_or.accumulate(~np.isnan(columns[0]), axis=1) & (wanted <= timing.last[:, None])
    weather = features.weather.at(positions, microseconds(timing.issued)[:, None]) if inputs.covariates else {}
    columns += [np.where(spanned, profile.covariates[name].scale(weather[name]), np.nan) for name in inputs.covariates]
    blocks = np.stack(columns, axis=-1, dtype=np.float32)
    past, ahead = np.split(blocks[..., 1:], [inputs.context], axis=1)
    varies = np.fmax.reduce(past, axis=1) > np.fmin.reduce(past, axis=1)
    usable = varies & (share_with_weather(blocks) >= _LEAST_PAST_WEATHER)
    ahead[:] = np.where(usable[:, None], ahead, np.nan)
    return blocks
