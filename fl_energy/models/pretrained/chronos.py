"""Chronos (Ansari et al., 2025) as a LightningModule, with LoRA adapters (Hu et al., 2022)."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from fl_energy.config.model_settings import ChronosSettings
from fl_energy.config.schemes import CHRONOS
from fl_energy.data.features.layout import PretrainedModel
from fl_energy.models.levels import to_mean_and_quantiles
from fl_energy.models.model_decorator import model
from fl_energy.models.networks.layers import BuiltInNetwork
from fl_energy.models.pretrained.checkpoint import pipeline_of
from fl_energy.models.shape import InputShape

# Steps of all series in one pass. More gain no speed, and take memory.
_STEPS_AT_ONCE = 16_000
# Of an adapter's effect, so that the rates which suit the small networks suit adapters too.
_ADAPTER_SCALE = 0.1


@model(CHRONOS)
class ChronosForecaster(BuiltInNetwork):
    """`past` and `ahead` may have NaN. The pretrained weights are no part of the module: a process has them once."""

    def __init__(self, shape: InputShape, source: dict[str, Any], adapted: bool = False, **keys: Any) -> None:
        super().__init__(shape)
        self.source, settings = PretrainedModel(**source), ChronosSettings(**keys)
        self.down, self.up = nn.ParameterList(), nn.ParameterList()
        self._adapted_layers = self._layers_to_adapt(settings.layers) if adapted else []
        for layer in map(self._layer, self._adapted_layers):
            self.down.append(torch.randn(layer.in_features, settings.rank) / layer.in_features**0.5)
            self.up.append(torch.zeros(settings.rank, layer.out_features))

    def forward(self, past: Tensor, ahead: Tensor) -> Tensor:
        outputs = to_mean_and_quantiles(self.own_levels, self.shape.quantiles)
        return self.own_quantiles(past, ahead) @ torch.from_numpy(outputs)

    @property
    def own_levels(self) -> tuple[float, ...]:
        return tuple(pipeline_of(self.source).quantiles)

    def windows_at_once(self) -> int:
        return max(_STEPS_AT_ONCE // ((self.shape.window + self.shape.horizon) * self.shape.past_width), 1)

    def own_quantiles(self, past: Tensor, ahead: Tensor) -> Tensor:
        """By window, step and level. No window sees another."""
        size, trains = self.windows_at_once(), torch.is_grad_enabled() and bool(self._adapted_layers)
        with self._adapters():
            parts = [
                (self._with_gradients if trains else self._predicted)(_without_blank_start(part), known)
                for part, known in zip(past.split(size), ahead.split(size), strict=True)
            ]
        return torch.cat(parts).mT.sort(-1).values

    def _predicted(self, past: Tensor, ahead: Tensor) -> Tensor:
        pipeline = pipeline_of(self.source)
        # Beyond its own horizon the library goes on from its forecasts, and warns of that for every batch.
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.filterwarnings("ignore", "We recommend keeping prediction length")
            if not self.source.takes_covariates:
                return pipeline.predict(past[..., 0], self.shape.horizon)
            inputs = [
                {"target": own[:, 0], "past_covariates": _by_name(own[:, 1:]), "future_covariates": _by_name(known)}
                for own, known in zip(past.detach(), ahead.detach(), strict=True)
            ]
            return torch.cat(pipeline.predict(inputs, self.shape.horizon, cross_learning=False))

    def _with_gradients(self, past: Tensor, ahead: Tensor) -> Tensor:
        """The library's pipeline gives none. A window's target and covariates are a group of series."""
        pipeline, (windows, _, width) = pipeline_of(self.source), past.shape
        unknown = ahead.new_full((windows, self.shape.horizon, 1), torch.nan)
        result = pipeline.model(
            context=past.mT.flatten(0, 1),
            group_ids=torch.arange(windows).repeat_interleave(width),
            future_covariates=torch.cat([unknown, ahead], -1).mT.flatten(0, 1),
            num_output_patches=-(-self.shape.horizon // pipeline.model_output_patch_size),
        )
        return result.quantile_preds[::width, :, : self.shape.horizon].float()

    @contextmanager
    def _adapters(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for name, down, up in zip(self._adapted_layers, self.down, self.up, strict=True):
                hooks.enter_context(self._layer(name).register_forward_hook(partial(_adapted, down, up)))
            yield

    def _layers_to_adapt(self, blocks: int) -> list[str]:
        """Of the last blocks, so that gradients need not pass through the others."""
        depth = len(pipeline_of(self.source).model.encoder.block)
        of_attention = [
            f"encoder.block.{block}.layer.0.self_attention.{part}"
            for block in range(max(depth - blocks, 0), depth)
            for part in "qv"
        ]
        return [*of_attention, "output_patch_embedding.output_layer"]

    def _layer(self, name: str) -> nn.Linear:
        return pipeline_of(self.source).model.get_submodule(name)


def _adapted(down: Tensor, up: Tensor, _: nn.Module, inputs: tuple[Tensor], output: Tensor) -> Tensor:
    return output + (_ADAPTER_SCALE * inputs[0].float() @ down @ up).to(output.dtype)


def _by_name(columns: Tensor) -> dict[str, Any]:
    return {f"{number:03}": column.numpy() for number, column in enumerate(columns.T)}


def _without_blank_start(past: Tensor) -> Tensor:
    """The model masks those steps, so leaving them out only saves time."""
    return past[:, int((~past.isnan()).any(2).any(0).int().argmax()) :]
