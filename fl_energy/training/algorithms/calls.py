"""Building a method's algorithm, and calling it so that a fault names the rule that was broken."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from fl_energy.config.experiment import Method
from fl_energy.config.plugin_settings import arguments_for
from fl_energy.config.plugins import blaming
from fl_energy.config.registry import ALGORITHMS
from fl_energy.errors import Refusal
from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.networks.network import Network
from fl_energy.seeding import derive_seed, seeded_globally
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.algorithms.interface import Algorithm, Tensors
from fl_energy.training.stored_state import UnstorableError, restored, stored

SITE_HOOKS = ("on_round_start", "on_before_step", "on_round_end")
_WRITABLE = {"state", "update"}


class Calls:
    def __init__(self, method: Method, model: Network, seed: int) -> None:
        if method.scheme not in ALGORITHMS.entries:
            raise Refusal(
                f"{method.label} needs the algorithm {method.scheme!r}. To accept it, a client names that plug-in in "
                "its node config, under plugins."
            )
        entry, self._seed = ALGORITHMS.entries[str(method.scheme)], seed
        self.subject = f"{method.label}: the {entry}"
        with blaming(f"{self.subject} cannot be built"):
            self.algorithm = entry.factory(**arguments_for(entry, method.algorithms.of_plugins.get(entry.name, {})))
        self.algorithm.model = model.module

    def defines(self, *hooks: str) -> list[str]:
        return [hook for hook in hooks if getattr(type(self.algorithm), hook) is not getattr(Algorithm, hook)]

    def call(self, hook: str, argument: Any) -> Any:
        shown, of_model = dict(getattr(argument, "__dict__", {})), {*vars(self.algorithm.model)}
        with blaming(f"{self.subject} fails in {hook}"):
            result = getattr(self.algorithm, hook)(argument)
        for name in (name for name in shown.keys() - _WRITABLE if getattr(argument, name) is not shown[name]):
            raise Refusal(f"{self.subject} breaks a rule: {hook} sets `{name}`, which is only there to be read.")
        for name in (name for name in vars(self.algorithm.model).keys() - of_model if not name.startswith("_Forec")):
            raise Refusal(
                f"{self.subject} breaks a rule: {hook} keeps `{name}` on the model, which sites share. Use site.state."
            )
        return result

    def seeded_call(self, hook: str, argument: Any, *stream: str | int) -> Any:
        with self._seeded(hook, *stream):
            return self.call(hook, argument)

    def arrays_from(self, given: Any, what: str) -> Arrays:
        if not (
            isinstance(given := {} if given is None else given, Mapping)
            and all(isinstance(name, str) and isinstance(one, torch.Tensor) for name, one in given.items())
        ):
            raise Refusal(f"{self.subject} breaks a rule: {what} must be a dict of tensors by name.")
        return {name: one.detach().to("cpu", torch.float32).numpy().copy() for name, one in sorted(given.items())}

    def stored_state(self, state: Any, whose: str) -> Snapshot:
        try:
            return stored(state)
        except UnstorableError as error:
            raise Refusal(
                f"{self.subject} breaks a rule: {whose}.state may hold only numbers, text, tensors, arrays, and lists "
                f"and dicts of them. It holds {str(error).removeprefix('its state, ')}."
            ) from None

    @contextmanager
    def _seeded(self, *stream: str | int) -> Iterator[None]:
        with seeded_torch(seed := derive_seed(self._seed, *stream)), seeded_globally(seed):
            yield


def state_from(snapshot: Snapshot, key: str) -> dict[str, Any]:
    return restored(snapshot.part(key)) if key in snapshot.facts else {}


def as_tensors(arrays: Mapping[str, np.ndarray]) -> Tensors:
    return {name: torch.tensor(one) for name, one in arrays.items()}
