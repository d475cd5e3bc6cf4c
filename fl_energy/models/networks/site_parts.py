"""The weights and buffers of a network that only one client trains, such as a row of an embedding of sites."""

from copy import deepcopy
from functools import lru_cache
from itertools import islice

import numpy as np
import torch

from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.networks.layers import BuiltInNetwork
from fl_energy.models.networks.network import Network, batch_of
from fl_energy.models.shape import dummy_windows

# Under one set of weights a unit may be dead for a site by chance, and under so many it is not.
_DRAWS = 32
_OTHER_SITES = 3


@lru_cache(maxsize=256)
def places_of_client(model: Network, sites: tuple[int, ...]) -> np.ndarray:
    """In the vector of weights, followed by the buffers in order of name. A plug-in's are found by trying."""
    if isinstance(model.module, BuiltInNetwork) or not sites:
        return model.places_of_sites(list(sites))
    others = list(islice((one for one in range(1, model.shape.sites + 1) if one not in sites), _OTHER_SITES))
    return np.flatnonzero(_moved_by(model, sites) & ~_moved_by(model, tuple(others)))


def _moved_by(model: Network, sites: tuple[int, ...]) -> np.ndarray:
    module, shape, moved = deepcopy(model.module).cpu().train(), model.shape, []
    assert shape.site_column is not None
    past, ahead, _ = batch_of(dummy_windows(shape, 8), slice(None))
    weights = [dict(module.named_parameters())[name] for name in model.ordered]

    def buffers() -> list[torch.Tensor]:
        tensors = dict(module.named_buffers()) | dict(module.named_parameters())
        return [tensors[name].detach().clone() for name in sorted(model.initial_buffers)]

    with seeded_torch(0), torch.enable_grad():
        for site in sites * _DRAWS:
            for inputs in (past, ahead):
                inputs[..., shape.site_column - shape.ahead_width] = site / shape.sites
            for one in weights:
                one.detach().normal_(std=one[:1].numel() ** -0.5 if one.dim() else 1.0)
            before, forecasts = buffers(), module(past, ahead)
            total = (forecasts * torch.randn_like(forecasts)).sum()
            changed = [one.abs() > 0 for one in torch.autograd.grad(total, weights, materialize_grads=True)]
            changed += [new != old for old, new in zip(before, buffers(), strict=True)]
            moved.append(torch.cat([one.flatten() for one in changed]).numpy())
    return np.any(moved, axis=0) if moved else np.zeros(1, bool)
