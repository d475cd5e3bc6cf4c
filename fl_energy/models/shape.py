"""The sizes of what a model takes and gives."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.layout import PRETRAINED, SITE, Layout, PretrainedInputs
from fl_energy.data.features.pretrained_inputs import levels_as_inputs
from fl_energy.data.series.timetable import gap_of
from fl_energy.data.windows.windows import Windows
from fl_energy.models.levels import keeping_the_point


@dataclass(frozen=True)
class InputShape:
    """`past` is by window, step and column, the target first. `ahead` is by window, lead and column."""

    window: int
    horizon: int
    past_width: int
    ahead_width: int
    quantiles: tuple[float, ...] = ()
    steps_a_day: int = 24
    # The target follows the sun, and the last three columns known ahead are the sun's, clear-sky irradiance first.
    solar: bool = False
    # The steps between the window's last and the first lead, as late readings or a delivery tomorrow leave them.
    gap: int = 0
    # Origins are a few a day, and not one for every step.
    daily: bool = False
    # With an origin at every step, a long horizon would multiply the trees' rows, so a window trains this many leads.
    tree_leads: int | None = 4
    # Among the columns known ahead: those whose neighbouring leads matter, and the one that numbers the site.
    key_weather: tuple[int, ...] = ()
    site_column: int | None = None
    sites: int = 0
    # So many of the columns known ahead, from the first, are weather.
    weather_width: int = 0
    # Among the columns known ahead: the pretrained model's mean and quantiles, where models correct those.
    pretrained: tuple[int, ...] = ()

    @classmethod
    def of(cls, preparation: Preparation, layout: Layout) -> Self:
        """A window of 0 is one step of zeros, so that every model can take it."""
        return cls(
            window=max(preparation.window, 1),
            horizon=layout.horizon or preparation.horizon,
            past_width=layout.past_width,
            ahead_width=layout.ahead_width,
            quantiles=tuple(preparation.quantiles),
            steps_a_day=max(round(86400 / layout.step_seconds), 1),
            solar=layout.solar and preparation.data.kind != "net",
            gap=gap_of(preparation, pd.Timedelta(seconds=layout.step_seconds)),
            daily=bool(preparation.issue),
            tree_leads=layout.tree_leads,
            key_weather=layout.ahead_columns(layout.key_weather),
            site_column=next(iter(layout.ahead_columns([SITE])), None),
            sites=len(layout.sites),
            weather_width=layout.weather_width,
            pretrained=layout.ahead_columns([PRETRAINED]),
        )

    @classmethod
    def of_contexts(cls, inputs: PretrainedInputs, quantiles: list[float]) -> Self:
        """Of the pretrained model itself."""
        covariates = len(inputs.covariates)
        return cls(inputs.context, inputs.reach, 1 + covariates, covariates, tuple(quantiles), weather_width=covariates)

    def pretrained_forecast(self, ahead: torch.Tensor) -> torch.Tensor:
        """With an output for each column."""
        to_outputs = keeping_the_point(levels_as_inputs(self.quantiles), self.quantiles)
        return ahead[..., self.pretrained[0] : self.pretrained[-1] + 1] @ torch.from_numpy(to_outputs).to(ahead)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Lightning's checkpoints of earlier releases have another name for `key_weather`."""
        vars(self).update({"key_weather" if key == "telling" else key: value for key, value in state.items()})

    @property
    def outputs(self) -> int:
        """For each lead: the point forecast, then the quantiles."""
        return 1 + len(self.quantiles)


# Lightning's checkpoints hold it, under its public name, and must load without running code.
InputShape.__module__ = "fl_energy"
torch.serialization.add_safe_globals([InputShape])


def dummy_windows(shape: InputShape, count: int) -> Windows:
    """Random, and the same every time."""
    series = np.random.default_rng(0).random((count + shape.window + shape.horizon, shape.past_width), np.float32)
    return Windows(
        series, series[:, 0], np.arange(count) + shape.window - 1, shape.window, shape.horizon, shape.ahead_width
    )
