"""A one-step network that is fed its delayed outputs: measured ones up to the origin, then its own forecasts."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from fl_energy.config.model_settings import DenseSettings
from fl_energy.models.model_decorator import model
from fl_energy.models.networks.layers import LaggedNetwork, as_output
from fl_energy.models.shape import InputShape


@model("narx")
class NARXForecaster(LaggedNetwork):
    """The loop is closed in training too, so the network learns to live with its own errors."""

    def __init__(self, shape: InputShape, **keys: Any) -> None:
        settings = DenseSettings(**keys)
        super().__init__(shape, settings)
        # Past-only covariates keep their value at the origin, so the network is also told how far ahead it is.
        inputs = self.lags + shape.past_width - 1 + shape.ahead_width + 1
        self.layers = self.head_for(inputs, settings, shape.outputs)

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        past, ahead = self.without_site(past, ahead)
        # A column per window: with layers this narrow, that is several times faster for a swarm.
        measured, at_origin = past[:, -self.lags :, 0].T.contiguous(), past[:, -1, 1:].T.contiguous()
        first, forecasts = cast(nn.Linear, self.layers[0]), []
        latest, fed_back = measured[-1:], measured[:0]
        starts = self.shape.pretrained_forecast(ahead).permute(1, 2, 0) if self.shape.pretrained else None
        for lead, known in enumerate(ahead.permute(1, 2, 0)):
            progress = past.new_full((1, len(past)), lead / self.shape.horizon)
            # The first layer in two parts, because only the network's own forecasts differ between particles.
            given = torch.cat([measured[lead:], at_origin, known, progress, torch.ones_like(progress)])
            start, stop = self.lags - len(fed_back), self.lags
            values = torch.cat([first.weight[:, :start], first.weight[:, stop:], first.bias[:, None]], dim=1) @ given
            if lead:
                values += first.weight[:, start:stop] @ fed_back
            for layer in list(self.layers)[1:]:
                values = layer.weight @ values + layer.bias[:, None] if isinstance(layer, nn.Linear) else layer(values)
            forecasts.append(as_output(values, latest, self.output) if starts is None else values + starts[lead])
            latest = forecasts[-1][:1]
            fed_back = torch.cat([fed_back, latest])[-self.lags :]
        return torch.stack(forecasts).permute(2, 0, 1)
