"""A temporal convolution with BatchNorm, after Bai, Kolter and Koltun (2018): `--methods tcn:fedavg`."""

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

import fl_energy


class CausalBlock(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.ConstantPad1d((2 * dilation, 0), 0.0),
            nn.Conv1d(width, width, kernel_size=3, dilation=dilation, bias=False),
            nn.BatchNorm1d(width),
            nn.ReLU(),
        )

    def forward(self, steps: Tensor) -> Tensor:
        return steps + self.layers(steps)


@fl_energy.model("tcn")
class TemporalConvolution(pl.LightningModule):
    def __init__(self, shape: fl_energy.InputShape, width: int = 16, blocks: int = 2, rate: float = 0.005) -> None:
        super().__init__()
        self.shape, self.rate = shape, rate
        self.convolutions = nn.Sequential(
            nn.Conv1d(shape.past_width, width, kernel_size=1),
            *(CausalBlock(width, 2**depth) for depth in range(blocks)),
        )
        inputs = width + shape.past_width + shape.horizon * shape.ahead_width
        self.head = nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, shape.horizon * shape.outputs))

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        summary = self.convolutions(past.mT)[:, :, -1]
        change = self.head(torch.cat([summary, past[:, -1], ahead.flatten(1)], dim=1))
        return past[:, -1:, :1] + change.view(-1, self.shape.horizon, self.shape.outputs)

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.AdamW(self.parameters(), self.rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)
        return {"optimizer": optimizer, "lr_scheduler": schedule}
