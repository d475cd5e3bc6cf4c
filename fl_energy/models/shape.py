"""The sizes of what a model takes and gives."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from fl_energy.config.data_settings import Preparation
from fl_energy.data.layout import Layout
from fl_energy.data.windows import Windows


@dataclass(frozen=True)
class InputShape:
    """`past` is by window, step and column, the target first. `ahead` is by window, lead and column."""

    window: int
    horizon: int
    past_width: int
    ahead_width: int
    quantiles: tuple[float, ...] = ()
    steps_a_day: int = 24
    # The last three columns known ahead are the sun's, clear-sky irradiance first.
    solar: bool = False

    @classmethod
    def of(cls, preparation: Preparation, layout: Layout) -> Self:
        widths, day = (layout.past_width, layout.ahead_width), max(round(86400 / layout.step_seconds), 1)
        return cls(preparation.window, preparation.horizon, *widths, tuple(preparation.quantiles), day, layout.solar)

    @property
    def outputs(self) -> int:
        """For each lead: the point forecast, then the quantiles."""
        return 1 + len(self.quantiles)


# Lightning's checkpoints hold it, under its public name, and must load without running code.
InputShape.__module__ = "fl_energy"
torch.serialization.add_safe_globals([InputShape])


def made_up_windows(shape: InputShape, count: int) -> Windows:
    """Random, and the same every time."""
    series = np.random.default_rng(0).random((count + shape.window + shape.horizon, shape.past_width), np.float32)
    return Windows(
        series, series[:, 0], np.arange(count) + shape.window - 1, shape.window, shape.horizon, shape.ahead_width
    )
