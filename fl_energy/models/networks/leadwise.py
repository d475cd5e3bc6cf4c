"""One small network for all leads. Each lead sees its own weather and a blur of the leads around it."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import elu, pad, softplus

from fl_energy.config.model_settings import LeadwiseSettings
from fl_energy.data.features.pretrained_inputs import INTERVAL, levels_as_inputs
from fl_energy.models.levels import keeping_the_point
from fl_energy.models.loss import Loss
from fl_energy.models.model_decorator import model
from fl_energy.models.networks.layers import BuiltInNetwork
from fl_energy.models.shape import InputShape

_KNOTS = 13
# In hours: the leads whose key weather is given, the centre and width of each blur, and how fast readings fade.
_AROUND = (-4, -3, -2, -1, 1, 2, 3, 4)
_BLURS = ((-1.5, 1.0), (1.5, 1.0), (-5.0, 3.0), (5.0, 3.0))
_FADES = (4.0, 12.0)
# Every site's part travels with the shared model, so among more sites it is only a bias.
_MOST_SITES_WITH_WEIGHTS = 32
# How fast a site's part learns, against the shared one.
_SITE_RATES = (0.7, 0.3)
# Beside quantiles. At full weight the point forecast's loss draws the hidden layers away from them.
_POINT_WEIGHT = 0.2
# Of a correction to a pretrained forecast: shares of the training range, and of that forecast's interval.
_LEAST_UNIT, _UNIT_OF_WIDTH = 0.01, 0.3


@model("leadwise")
class LeadwiseForecaster(BuiltInNetwork):
    """Several members train side by side, each on its own loss, and forecast with their mean."""

    def __init__(self, shape: InputShape, **keys: Any) -> None:
        super().__init__(shape)
        self.settings = settings = LeadwiseSettings(**keys)
        self.knots = _knots(shape.quantiles)
        self._constants = _constants(shape, self.knots) | {"memories": _memories(shape, settings.weather_memory)}
        width, outputs = settings.width, 1 + len(self.knots)
        inputs = self._inputs(
            torch.zeros(1, shape.window, shape.past_width), torch.zeros(1, shape.horizon, shape.ahead_width)
        ).shape[-1]

        def drawn(fan_in: int, *size: int, gain: float = 1.0) -> nn.Parameter:
            return nn.Parameter(torch.empty(settings.members, *size).uniform_(-gain, gain) / fan_in**0.5)

        # The last input is a constant, so its row is the first layer's bias.
        self.first = drawn(inputs, inputs, width)
        self.second, self.second_bias = drawn(2 * width, 2 * width, width), drawn(2 * width, 1, width)
        self.last, self.last_bias = drawn(width, width, outputs, gain=0.3), drawn(width, 1, outputs)
        for parameter in (self.last, self.last_bias) if shape.pretrained else ():
            nn.init.zeros_(parameter)
        # Row 0 is for a site that took no part in the run.
        rows = (shape.sites + 1, settings.members)
        own_inputs = inputs if shape.sites <= _MOST_SITES_WITH_WEIGHTS else 1
        if shape.sites:
            self.site_first = nn.Parameter(torch.zeros(*rows, own_inputs, width))
            self.site_last = nn.Parameter(torch.zeros(*rows, width, outputs)) if own_inputs > 1 else None
            self.by_site = ("site_first", "site_last")[: 1 + (own_inputs > 1)]

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        forecasts = self._at_knots(past, ahead).mean(0) @ self._constants["to_levels"].to(past)
        return forecasts + self.shape.pretrained_forecast(ahead) if self.shape.pretrained else forecasts

    def training_loss(self, past: Tensor, ahead: Tensor, targets: Tensor, loss: Loss) -> Tensor:
        """At the knots alone, so 99 quantiles cost what 13 do."""
        measured, forecasts = ~targets.isnan(), self._at_knots(past, self._with_weather_noise(ahead))
        if self.shape.pretrained:
            to_knots = torch.from_numpy(keeping_the_point(self.shape.quantiles, self.knots)).to(past)
            forecasts = forecasts + self.shape.pretrained_forecast(ahead) @ to_knots
        losses = replace(loss, quantiles=self.knots, point_weight=_POINT_WEIGHT).each(forecasts, targets.nan_to_num())
        return (losses.mean(0) * measured).sum() / measured.sum()

    def _with_weather_noise(self, ahead: Tensor) -> Tensor:
        """A factor for each window. What the weather yields drifts with the seasons, which a few weeks cannot show."""
        if not (self.training and self.settings.weather_noise):
            return ahead
        weather, width = ahead[..., : self.shape.weather_width], self.shape.weather_width
        factors = (self.settings.weather_noise * torch.randn_like(ahead[:, :1, :1])).exp()
        return torch.cat([weather * factors, ahead[..., width:]], -1)

    def _sites_of(self, ahead: Tensor) -> Tensor:
        """A number for each window, or one for all, which is much quicker."""
        if self.shape.site_column is None:
            return ahead.new_zeros(1, dtype=torch.long)
        sites = (ahead[:, 0, self.shape.site_column] * self.shape.sites).round().long().clamp(0, self.shape.sites)
        return sites[:1] if not self.unfused and bool((sites == sites[0]).all()) else sites

    def _at_knots(self, past: Tensor, ahead: Tensor) -> Tensor:
        """By member, window, lead and output. Beside a pretrained forecast, the correction to it."""
        sites, size = self._sites_of(ahead), (self.settings.members, *ahead.shape[:2], -1)
        first, last = self.first[:, None], self.last[:, None]
        if self.by_site:
            own = self.site_first.index_select(0, sites).transpose(0, 1)
            first = first.add(pad(own, (0, 0, first.shape[2] - own.shape[2], 0)), alpha=_SITE_RATES[0])
            if self.site_last is not None:
                last = last.add(self.site_last.index_select(0, sites).transpose(0, 1), alpha=_SITE_RATES[1])
        inputs = self._inputs(past, ahead)
        hidden = elu(inputs.reshape(len(sites), -1, inputs.shape[-1]) @ first).reshape(size)
        blurs = zip(self._constants["blurs"].to(past), hidden.tensor_split(len(_BLURS), -1), strict=True)
        hidden = torch.cat([hidden, *(blur @ part for blur, part in blurs)], -1)
        hidden = elu(torch.baddbmm(self.second_bias, hidden.flatten(1, 2), self.second))
        values = (hidden.unflatten(1, (len(sites), -1)) @ last + self.last_bias[:, None]).reshape(size)
        if self.shape.pretrained:
            return values * self._unit_of_corrections(ahead)[..., None]
        if self.knots:
            # Steps outwards from the middle knot, so that quantiles cannot cross.
            middle = 1 + len(self.knots) // 2
            steps = softplus(values[..., 1:] - 1) @ self._constants["outwards"].to(past)
            values = torch.cat([values[..., :1], values[..., middle : middle + 1] + steps], -1)
        # A little beyond 0 and 1, so that both can be reached.
        return (values - 1).sigmoid() * 1.1 - 0.05 if self.settings.bounded else 0.3 + values / 4

    def _unit_of_corrections(self, ahead: Tensor) -> Tensor:
        """Small where the pretrained model is sure, as at night. It grows as the season does."""
        levels = levels_as_inputs(self.shape.quantiles)
        low, high = (ahead[..., self.shape.pretrained[1 + levels.index(level)]] for level in INTERVAL)
        return _LEAST_UNIT + _UNIT_OF_WIDTH * (high - low)

    def _inputs(self, past: Tensor, ahead: Tensor) -> Tensor:
        """By window, lead and input, each of a size near 1. The last is a constant."""
        shape, constants = self.shape, self._constants
        known = (ahead - constants["centres"].to(past)) * constants["scales"].to(past)
        key_weather = known[..., list(shape.key_weather)]
        around = key_weather[:, constants["around"].to(past.device)].flatten(2)
        remembered = [memory @ key_weather for memory in constants["memories"].to(past)]
        readings, fades = past[:, :, 0], constants["fades"].to(past)
        summaries = [readings[:, -1], readings[:, max(shape.window - 2, 0)], readings[:, -6:].mean(1), readings.mean(1)]
        faded = (4 * torch.stack(summaries, -1)[:, None, :, None] * fades[:, None]).flatten(2)
        past_only = 4 * past[:, -1:, 1 : shape.past_width - shape.ahead_width] - 2
        of_lead = constants["of_lead"].to(past).expand(len(past), -1, -1)
        return torch.cat([known, around, *remembered, faded, past_only.expand(-1, shape.horizon, -1), of_lead], -1)


def _knots(quantiles: tuple[float, ...]) -> tuple[float, ...]:
    """Closer together in the tails, where a quantile function bends most."""
    if len(quantiles) <= _KNOTS:
        return quantiles
    shares = (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) / 2
    return tuple((quantiles[0] + (quantiles[-1] - quantiles[0]) * shares).tolist())


def _memories(shape: InputShape, hours: list[float]) -> Tensor:
    """For each memory and lead: the weights of the leads up to it, which fade with their age."""
    leads = torch.arange(shape.horizon)
    age = (leads[:, None] - leads) * 24 / shape.steps_a_day
    weights = (-age / torch.tensor(hours)[:, None, None]).masked_fill(age < 0, -torch.inf).softmax(-1)
    return weights * (weights > 1e-6)


def _constants(shape: InputShape, knots: tuple[float, ...]) -> dict[str, Tensor]:
    """They follow from the shape, so they are no buffers, which would travel and be stored."""
    leads, per_hour = np.arange(shape.horizon), max(shape.steps_a_day // 24, 1)
    hours_apart = (leads - leads[:, None]) / per_hour
    fades = np.exp(-(leads[:, None] + shape.gap) / per_hour / np.array(_FADES))
    is_weather = np.arange(shape.ahead_width) < shape.weather_width
    is_forecast = np.isin(np.arange(shape.ahead_width), shape.pretrained)
    scales = np.where(is_weather | is_forecast, 4.0, 2.0) * (np.arange(shape.ahead_width) != shape.site_column)
    step, knot = np.mgrid[: len(knots), : len(knots)] - len(knots) // 2
    arrays = {
        "centres": is_weather / 2 + is_forecast * 0.3,
        "scales": scales,
        "fades": fades,
        "of_lead": np.column_stack([2 * fades, 2 * leads / shape.horizon - 1, np.ones(shape.horizon)]),
        "to_levels": keeping_the_point(knots, shape.quantiles),
        "outwards": np.sign(step) * ((step * knot > 0) & (abs(step) <= abs(knot))),
    }
    blurs = torch.tensor(np.stack([-(((hours_apart - centre) / width) ** 2) / 2 for centre, width in _BLURS]))
    around = np.clip(leads[:, None] + per_hour * np.array(_AROUND), 0, shape.horizon - 1)
    # Weights too small to matter would be denormal numbers, which are very slow.
    blurs = blurs.softmax(-1).float()
    return {name: torch.tensor(array).float() for name, array in arrays.items()} | {
        "blurs": blurs * (blurs > 1e-6),
        "around": torch.tensor(around),
    }
