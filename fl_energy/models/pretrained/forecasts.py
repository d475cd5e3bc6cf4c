"""The pretrained model's forecasts of a site. Each origin is computed once, and only when it is needed."""

import hashlib
from pathlib import Path

import numpy as np
import torch

from fl_energy.data.features.contexts import at_leads, context_windows
from fl_energy.data.features.layout import PRETRAINED
from fl_energy.data.features.pretrained_inputs import levels_as_inputs
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.windows import Windows
from fl_energy.models.levels import to_mean_and_quantiles
from fl_energy.models.pretrained.checkpoint import precision
from fl_energy.models.pretrained.chronos import ChronosForecaster
from fl_energy.models.shape import InputShape
from fl_energy.storage import Snapshot

_ORIGINS_AT_ONCE = 1024


def pretrained_forecasts(features: SiteFeatures, origins: np.ndarray, quantiles: list[float]) -> np.ndarray:
    """Scaled, by origin, lead and output: the mean, then the quantiles at `levels_as_inputs`."""
    known, inputs = features.pretrained, features.weather.layout.pretrained
    assert inputs is not None
    wanted = np.array([origin for origin in origins.tolist() if origin not in known.by_origin], int)
    if wanted.size:
        module = ChronosForecaster(InputShape.of_contexts(inputs, []), inputs.model.model_dump())
        for part in np.array_split(wanted, -(-len(wanted) // _ORIGINS_AT_ONCE)):
            own, levels = _own_quantiles(module, context_windows(features, part), known.folder)
            outputs = at_leads(own, features, part) @ to_mean_and_quantiles(levels, levels_as_inputs(quantiles))
            known.by_origin.update(zip(part.tolist(), outputs, strict=True))
    return np.stack([known.by_origin[origin] for origin in origins.tolist()])


def fill_in(features: SiteFeatures, origins: np.ndarray, quantiles: list[float]) -> None:
    """Writes these origins' forecasts into the site's windows, which have NaN there until then."""
    windows, columns = features.windows, features.weather.layout.input_groups().get(PRETRAINED)
    if columns and (lacking := origins[np.isnan(windows.series[origins + 1, columns[0]])]).size:
        rows = lacking[:, None] + 1 + np.arange(windows.horizon)
        windows.series[rows[..., None], columns] = pretrained_forecasts(features, lacking, quantiles)


def fill_in_for_training(site: PreparedSite, quantiles: list[float], folder: Path | None = None) -> None:
    site.features.pretrained.folder = folder
    periods = [windows.origins for fit in (site, *site.refits) for windows in (fit.train, fit.validation)]
    fill_in(site.features, np.unique(np.concatenate(periods)), quantiles)


def _own_quantiles(
    module: ChronosForecaster, contexts: Windows, folder: Path | None
) -> tuple[np.ndarray, tuple[float, ...]]:
    """With their levels. `folder` keeps them under a hash of all that they follow from, so none can be stale."""
    past, ahead = contexts.inputs(slice(None))
    basis = f"{module.source.sha256}{precision()}{past.shape[1:]}{ahead.shape[1:]}".encode()
    keys = [
        hashlib.sha256(basis + one.tobytes() + other.tobytes()).hexdigest()[:32]
        for one, other in zip(past, ahead, strict=True)
    ]
    found, levels, needed = dict[str, np.ndarray](), tuple[float, ...](), {*keys}
    for file in sorted(folder.glob("*.safetensors")) if folder else ():
        stored = Snapshot.load(file)
        if useful := {key: values for key, values in stored.groups["quantiles"].items() if key in needed}:
            found, levels = found | useful, tuple(stored.facts["levels"])
    lacking, size = [row for row, key in enumerate(keys) if key not in found], module.windows_at_once()
    for start in range(0, len(lacking), size):
        rows, levels = lacking[start : start + size], module.own_levels
        with torch.no_grad():
            quantiles = module.own_quantiles(torch.from_numpy(past[rows]), torch.from_numpy(ahead[rows])).numpy()
        batch = {keys[row]: values for row, values in zip(rows, quantiles, strict=True)}
        found.update(batch)
        if folder:
            Snapshot({"quantiles": batch}, {"levels": levels}).save(folder / f"{keys[rows[0]]}.safetensors")
    return np.stack([found[key] for key in keys]), levels
