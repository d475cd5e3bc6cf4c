"""A method with its inputs decided: all that it takes to build and train its model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self, cast

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.loading import checked
from fl_energy.config.values import Section
from fl_energy.data.layout import Layout
from fl_energy.models import MODELS, build_model
from fl_energy.models.forecaster import Forecaster, InputShape
from fl_energy.models.network import Network


class Task(Section):
    """All that a client needs to work on a method. Every message repeats it, so any process can answer."""

    preparation: Preparation
    layout: Layout
    method: Method
    seed: int

    def new_model(self) -> Forecaster:
        return build_model(self.method, InputShape.of(self.preparation, self.layout), self.seed)

    def scratch_model(self) -> Forecaster:
        """A network is built once and shared, which is also what lets sites train as a stack."""
        return self.network if issubclass(MODELS[self.method.model], Network) else self.new_model()

    @cached_property
    def network(self) -> Network:
        """Scratch space: load weights before every use."""
        return cast(Network, self.new_model())

    def with_method(self, **changes: Any) -> "Task":
        return self.but(method=self.method.but(**changes))

    def but(self, **changes: Any) -> Self:
        # Built anew, because a copy would keep the cached network.
        return type(self)(**{name: getattr(self, name) for name in Task.model_fields} | changes)

    def changed(self, settings: Mapping[str, Any]) -> "Task":
        """With other values for dotted keys of the method, as a user's `clustering.space` names them."""
        return checked(Task, self.model_dump(), {f"method.{key}": value for key, value in settings.items()})
