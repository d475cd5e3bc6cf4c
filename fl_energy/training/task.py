"""A method with its inputs decided: all that it takes to build and train its model."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.loading import checked
from fl_energy.config.registry import MODELS
from fl_energy.config.schemes import CHRONOS
from fl_energy.config.values import Section
from fl_energy.data.features.layout import Layout
from fl_energy.data.windows.schedule import Schedule
from fl_energy.errors import InputError, Refusal
from fl_energy.models import build_model, family_of, has_own_optimizer
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.networks.network import Network
from fl_energy.models.networks.partition import Partition
from fl_energy.models.networks.signature import same_signature, signature_of
from fl_energy.models.shape import InputShape
from fl_energy.storage import Arrays

if TYPE_CHECKING:
    from fl_energy.training.algorithms.calls import Calls

# Of an update: the fit that stands for the models it goes on from.
BEFORE = -1


class PluginStamp(Section):
    """Tells a plug-in's model from one that only has its name."""

    origin: str
    signature: list[float]
    # Its frozen parameters, as far as training leaves them alone.
    constants: list[str] = []


class Task(Section):
    """All that a client needs to work on a method. Every message repeats it, so any process can answer."""

    preparation: Preparation
    layout: Layout
    schedule: Schedule = Schedule()
    method: Method
    seed: int
    plugin: PluginStamp | None = None
    # For a model with an optimiser of its own, which `training.learning_rate` does not reach.
    rate_factor: float = 1.0
    # In a rolling backtest or an update: 0 for the first, and whether it goes on from the one before.
    fit: int = 0
    warm: bool = False
    # By name: the shapes of the tensors that its algorithm sends beside the update.
    sent: dict[str, list[int]] = {}

    @property
    def fits(self) -> int:
        return 1 + len(self.schedule.refits)

    @property
    def is_last_fit(self) -> bool:
        return self.fit == self.fits - 1

    @property
    def holds_out(self) -> bool:
        """Whether this fit leaves its validation days unseen."""
        if self.schedule.update:
            return self.fit == 0
        return self.method.federation.refit_holdout or not self.warm

    @property
    def learns_all_readings(self) -> bool:
        """As an update's last fit does."""
        return bool(self.schedule.update and self.fit)

    @property
    def goes_on_from(self) -> range:
        """The fits whose models this one may start from. In an update, all earlier ones compete."""
        return range(BEFORE if self.schedule.update else self.fit - self.warm, self.fit)

    @property
    def withholds(self) -> bool:
        """Whether a site keeps its own losses and diagnostics to itself."""
        return bool(self.preparation.discreet or self.method.privacy.on)

    @property
    def constants(self) -> list[str]:
        return self.plugin.constants if self.plugin else []

    @property
    def shape(self) -> InputShape:
        if self.method.model == CHRONOS and self.layout.pretrained:
            return InputShape.of_contexts(self.layout.pretrained, self.preparation.quantiles)
        return InputShape.of(self.preparation, self.layout)

    def stream(self, number: int) -> tuple[int, ...]:
        """Names a round's noise. Two fits that shared it would cancel it out."""
        if self.schedule.update:
            return number, self.fit, self.schedule.update.number
        return (number, self.fit) if self.fit else (number,)

    def new_model(self) -> Forecaster:
        return build_model(self.method, self.shape, self.seed, self.rate_factor, self.constants, self.layout.pretrained)

    def scratch_model(self) -> Forecaster:
        """A network is built once and shared, which is also what lets sites train as a stack."""
        return self.network if family_of(self.method.model) == "networks" else self.new_model()

    @cached_property
    def network(self) -> Network:
        """Scratch space: load weights before every use."""
        return cast(Network, self.new_model())

    def calls(self) -> "Calls":
        """Of a new instance of its algorithm."""
        # It imports Flower, which a forecast should not wait for.
        from fl_energy.training.algorithms.calls import Calls

        return Calls(self.method, self.network, self.seed)

    @cached_property
    def partition(self) -> Partition:
        calls, names = (
            self.calls() if self.method.algorithm else None,
            [*self.network.ordered, *self.network.initial_buffers],
        )
        return Partition(self.network, [name for name in names if calls and calls.call("stays", name)])

    def require_sent(self, sent: Arrays) -> None:
        if {name: list(one.shape) for name, one in sent.items()} != self.sent:
            raise Refusal(
                f"{self.calls().subject} breaks a rule: on_round_end must return the same names and shapes at every "
                "site and in every round, so that they can be summed."
            )

    def stamped(self, constants: list[str]) -> Self:
        origin, signature = str(MODELS.entries[self.method.model].origin), signature_of(cast(Network, self.new_model()))
        return self.but(plugin=PluginStamp(origin=origin, signature=signature, constants=constants))

    def require_plugin(self, cure: str) -> None:
        """That its model is registered, and computes what it did when the task was stamped."""
        if self.plugin is None:
            return
        name = self.method.model
        needs = f"{self.method.label} needs the model {name!r} of the plug-in {self.plugin.origin}"
        if name not in MODELS.entries:
            raise InputError(f"{needs}. {cure}")
        if not same_signature(self.plugin.signature, signature_of(cast(Network, self.new_model()))):
            raise InputError(
                f"{needs} as the run had it, and the {MODELS.entries[name]} computes something else. {cure}"
            )

    def with_method(self, **changes: Any) -> Self:
        return self.but(method=self.method.but(**changes))

    def at_rate(self, factor: float) -> Self:
        """For networks. Trees keep their rate: a small one would only need more of them."""
        training, swarm = self.method.training, self.method.training.pso
        if has_own_optimizer(self.method.model):
            return self.but(rate_factor=self.rate_factor * factor)
        swarm = swarm.but(spread=swarm.spread * factor, velocity_limit=swarm.velocity_limit * factor)
        return self.with_method(training=training.but(learning_rate=training.learning_rate * factor, pso=swarm))

    def but(self, **changes: Any) -> Self:
        # Built anew, because a copy would keep the cached network.
        return type(self)(**{name: getattr(self, name) for name in Task.model_fields} | changes)

    def changed(self, settings: Mapping[str, Any]) -> "Task":
        """With other values for dotted keys of the method, as a user's `clustering.space` names them."""
        return self.but(method=checked(Method, self.method.model_dump(), settings), plugin=None)
