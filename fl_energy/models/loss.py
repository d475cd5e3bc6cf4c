"""What training lowers, and validation measures."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fl_energy.config.model_settings import TrainingSettings


@dataclass(frozen=True)
class Loss:
    kind: str
    quantiles: tuple[float, ...]
    point_weight: float = 1.0
    huber_delta: float = 1.0

    @classmethod
    def of(cls, settings: TrainingSettings, quantiles: tuple[float, ...]) -> "Loss":
        return cls(settings.loss, quantiles, huber_delta=settings.huber_delta)

    def each(self, forecasts: Tensor, targets: Tensor) -> Tensor:
        """For each target: the point forecast's loss plus the quantiles' mean pinball loss."""
        errors = targets.unsqueeze(-1) - forecasts
        point = errors[..., 0].square() if self.kind == "mse" else errors[..., 0].abs()
        if self.kind == "huber":
            near = point.clamp(max=self.huber_delta)
            point = near * (point - near / 2)
        if not self.quantiles:
            return point
        levels = errors.new_tensor(self.quantiles)
        pinball = torch.maximum(levels * errors[..., 1:], (levels - 1) * errors[..., 1:]).mean(-1)
        return pinball.add(point, alpha=self.point_weight)

    def mean(self, forecasts: Tensor, targets: Tensor) -> Tensor:
        # Every window has a measured lead, so with only one there is nothing to mask.
        if targets.shape[-1] > 1:
            measured = ~targets.isnan()
            forecasts, targets = forecasts[measured], targets[measured]
        return self.each(forecasts, targets).mean()
