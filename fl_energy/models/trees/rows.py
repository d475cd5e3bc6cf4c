"""Windows as rows for trees: one per window and lead, so that one ensemble serves every lead."""

from dataclasses import dataclass

import numpy as np
import torch

from fl_energy.data.weather.derived import LOW_SUN
from fl_energy.data.windows.windows import Windows
from fl_energy.models.shape import InputShape

_WINDOWS_AT_ONCE = 8192
# A forecast's timing is often off by a few hours, so the leads around one count too.
_HOURS_AROUND = (-3, -2, -1, 1, 2, 3)


@dataclass(frozen=True)
class Rows:
    features: np.ndarray
    # The target, less the first guess that the trees correct.
    residuals: np.ndarray
    # Where that guess is a pretrained forecast: how far each of its outputs lies from it.
    spread: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.residuals)

    def __getitem__(self, picks: np.ndarray) -> "Rows":
        return Rows(self.features[picks], self.residuals[picks], None if self.spread is None else self.spread[picks])


def lead_rows(
    past: np.ndarray, ahead: np.ndarray, windows: np.ndarray, leads: np.ndarray, shape: InputShape
) -> tuple[np.ndarray, np.ndarray]:
    """The features and the first guess for each pair of a window and a lead, which counts from 0.

    A guess is one column, or else the pretrained forecast's outputs.
    """
    history, past_only = past[:, :, 0], slice(1, shape.past_width - shape.ahead_width)
    previous = past[:, max(shape.window - 2, 0)]
    summaries = np.column_stack(
        [history[:, -3:].mean(1), history.mean(1), history.max(1), history[:, -1] - previous[:, 0]]
    )
    # With a few origins a day, a whole window would only help trees to tell the days apart.
    latest, at_origin = (history[:, -3:], past[:, -1, past_only]) if shape.daily else (history, past[:, -1, 1:])
    of_window = np.concatenate([latest, at_origin, previous[:, past_only], summaries], axis=1)

    guess = history[windows, -1]
    if shape.solar:
        sky = past[:, :, -3]
        of_window_so_far = history.sum(1) / np.maximum(sky.sum(1), LOW_SUN)
        ratio = np.where(sky[:, -1] >= LOW_SUN, history[:, -1] / np.maximum(sky[:, -1], LOW_SUN), of_window_so_far)
        of_window = np.column_stack([of_window, ratio, of_window_so_far])
        guess = ratio[windows] * ahead[windows, leads, -3]
    # The same time of day, where the window reaches back to it.
    distance = leads + shape.gap
    day_before = shape.window + distance - (distance // shape.steps_a_day + 1) * shape.steps_a_day
    seasonal = np.where(day_before >= 0, history[windows, np.maximum(day_before, 0)], np.nan)
    columns = [of_window[windows], ahead[windows, leads], leads, seasonal, guess]
    if shape.key_weather:
        key_weather, hour = ahead[..., shape.key_weather], max(shape.steps_a_day // 24, 1)
        columns += [key_weather[windows, np.clip(leads + hour * by, 0, shape.horizon - 1)] for by in _HOURS_AROUND]
    features = np.column_stack(columns).astype(np.float32)
    if shape.pretrained:
        return features, shape.pretrained_forecast(torch.from_numpy(ahead[windows, leads])).numpy()
    return features, (guess * _trust(distance, shape)).astype(np.float32)[:, None]


def training_rows(windows: Windows, shape: InputShape) -> Rows:
    """Measured leads only, and the same ones at every call."""
    parts, rng = [], np.random.default_rng(0)
    for start in range(0, len(windows), _WINDOWS_AT_ONCE):
        picks = slice(start, start + _WINDOWS_AT_ONCE)
        targets = windows.targets(picks)
        draws = np.where(np.isnan(targets), np.inf, rng.random(targets.shape))
        chosen = draws.argsort(axis=1).argsort(axis=1) < (shape.tree_leads or shape.horizon)
        positions, leads = np.nonzero(chosen & ~np.isnan(targets))
        features, guess = lead_rows(*windows.inputs(picks), positions, leads, shape)
        parts.append((features, targets[positions, leads] - guess[:, 0], guess - guess[:, :1]))
    features, residuals, spread = map(np.concatenate, zip(*parts, strict=True))
    return Rows(features, residuals, spread if shape.pretrained else None)


def _trust(leads: np.ndarray, shape: InputShape) -> np.ndarray:
    """Trees cannot extrapolate, so they correct a first guess that can. Plain persistence fades within six hours."""
    return np.ones(len(leads)) if shape.solar else np.maximum(1 - 4 * leads / shape.steps_a_day, 0)
