"""A study's space, checked against its experiment and put in Optuna's terms."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import PositiveFloat

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import checked, load_experiment
from fl_energy.config.model_settings import OPTIMIZER_KEYS
from fl_energy.config.plugin_settings import arguments_for
from fl_energy.config.registry import REGISTRIES
from fl_energy.config.values import Section
from fl_energy.errors import InputError, listing
from fl_energy.federation.server.method_checks import check_methods
from fl_energy.models import has_own_optimizer

MAX_GRID_POINTS = 1_000_000

_WITHOUT_EFFECT = ("name", "out", "runtime", "tracking", "plugins", "grid")


class Range(Section):
    low: float
    high: float
    log: bool = False
    step: PositiveFloat | None = None


@dataclass(frozen=True)
class Space:
    distributions: dict[str, BaseDistribution]
    # Optuna stores plain values only, so these keys' choices are written as JSON.
    as_json: frozenset[str]
    # The base experiment with each of the choices.
    tried: list[Experiment]

    @classmethod
    def of(cls, space: dict[str, Any], base: Experiment) -> "Space":
        """Every choice and both ends of every range must make a valid experiment."""
        distributions: dict[str, BaseDistribution] = {}
        as_json, tried = set(), []
        for key, values in space.items():
            try:
                if key.partition(".")[0] in _WITHOUT_EFFECT:
                    raise InputError("it has no effect on a trial. Remove it.")
                if isinstance(values, list) and values:
                    tried += [_try_out(base, key, value) for value in values]
                    if not all(value is None or isinstance(value, str | int | float) for value in values):
                        as_json.add(key)
                        values = [json.dumps(value, default=str) for value in values]
                    distributions[key] = CategoricalDistribution(list(dict.fromkeys(values)))
                elif isinstance(values, dict):
                    distributions[key] = _from_range(checked(Range, values, {}), base, key)
                else:
                    raise InputError("expected a list of choices, or a range such as {low: 1, high: 8}.")
            except (InputError, ValueError) as error:
                raise InputError(f"space, {key}: {error}") from None
        _check_optimizer_is_ours(space, [one for one in tried if "methods" in space or "model" in space] or [base])
        return cls(distributions, frozenset(as_json), tried)

    def settings(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """A trial's parameters as overrides of the experiment, whole sections before the keys within them."""
        return {key: json.loads(value) if key in self.as_json else value for key, value in sorted(parameters.items())}

    def grid(self, seed: int) -> list[dict[str, Any]]:
        """Every point, shuffled so that a budget that ends early has still seen all corners."""
        axes = {key: _grid_axis(key, distribution) for key, distribution in self.distributions.items()}
        sizes = [len(axis) for axis in axes.values()]
        if math.prod(sizes) > MAX_GRID_POINTS:
            raise InputError(f"The grid has over {MAX_GRID_POINTS:,} points. Make it coarser, or use another searcher.")
        points = zip(*np.unravel_index(np.random.default_rng(seed).permutation(math.prod(sizes)), sizes), strict=True)
        return [{key: axis[index] for (key, axis), index in zip(axes.items(), point, strict=True)} for point in points]


def _try_out(base: Experiment, key: str, value: Any) -> Experiment:
    experiment = load_experiment(base, {key: value})
    check_methods(experiment, whole=False)
    if len(experiment.trained_methods()) != 1:
        raise InputError(f"{value!r} is not one method. Give each choice as MODEL:SCHEME.")
    return experiment


def _check_optimizer_is_ours(space: dict[str, Any], experiments: list[Experiment]) -> None:
    models = {one.trained_methods()[0].model for one in experiments}
    for key in space:
        if key.removeprefix("training.") in OPTIMIZER_KEYS and all(map(has_own_optimizer, models)):
            raise InputError(
                f"space, {key}: {listing(models)} has an optimiser of its own. Search the model's settings."
            )


def _counts_whole_things(key: str, span: Range) -> bool:
    """A plug-in's setting without an annotation would take a fraction too, so its default decides."""
    section, _, rest = key.partition(".")
    name, _, setting = rest.partition(".")
    for registry in REGISTRIES.values():
        if registry.section == section and name in registry.entries and not registry.is_built_in(name):
            numbers = [span.low, span.high, span.step or 1.0]
            plugin = registry.entries[name]
            return all(type(arguments_for(plugin, {setting: one}, complete=False)[setting]) is int for one in numbers)
    return False


def _from_range(span: Range, base: Experiment, key: str) -> BaseDistribution:
    for end in (span.low, span.high):
        _try_out(base, key, end)
    whole = _counts_whole_things(key, span)
    try:
        # The key decides whether it takes whole numbers only, not how the range is written.
        _try_out(base, key, span.low + min((span.high - span.low) / 2, 0.5))
    except InputError:
        if span.step and not span.step.is_integer():
            raise InputError("it takes whole numbers. Give a whole step.") from None
        whole = True
    if whole:
        return IntDistribution(int(span.low), int(span.high), span.log, int(span.step or 1))
    return FloatDistribution(span.low, span.high, span.log, span.step)


def _grid_axis(key: str, distribution: BaseDistribution) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices
    if isinstance(distribution, IntDistribution):
        return range(distribution.low, distribution.high + 1, distribution.step)
    assert isinstance(distribution, FloatDistribution)
    if distribution.step is None:
        raise InputError(f"space, {key}: a grid needs a list of values, or a step.")
    count = min(round((distribution.high - distribution.low) / distribution.step), MAX_GRID_POINTS) + 1
    return [round(distribution.low + index * distribution.step, 12) for index in range(count)]
