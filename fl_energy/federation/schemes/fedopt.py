"""FedAdam and FedYogi (Reddi et al., 2021): an adaptive optimiser on the server."""

from typing import ClassVar

from flwr.serverapp import strategy

from fl_energy.config.federation_settings import FederationSettings
from fl_energy.federation.schemes.strategy import ANY_COHORT, StrategyScheme
from fl_energy.storage import Snapshot

# Flower's FedAdam defaults to 0.1, which is too large for networks this small.
_DEFAULT_SERVER_RATE = 0.01

_Adaptive = strategy.FedAdam | strategy.FedYogi


class _AdaptiveServer(StrategyScheme):
    strategy_class: ClassVar[type[_Adaptive]]
    strategy: _Adaptive

    def make_strategy(self, settings: FederationSettings) -> _Adaptive:
        return self.strategy_class(
            eta=settings.server_rate or _DEFAULT_SERVER_RATE,
            beta_1=settings.beta_1,
            beta_2=settings.beta_2,
            tau=settings.tau,
            **ANY_COHORT,
        )

    def snapshot(self) -> Snapshot:
        moments = {"first_moment": self.strategy.m_t or {}, "second_moment": self.strategy.v_t or {}}
        return super().snapshot() | Snapshot(moments)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self.strategy.m_t = snapshot.groups["first_moment"]
        self.strategy.v_t = snapshot.groups["second_moment"]


class FedAdam(_AdaptiveServer):
    strategy_class = strategy.FedAdam


class FedYogi(_AdaptiveServer):
    strategy_class = strategy.FedYogi
