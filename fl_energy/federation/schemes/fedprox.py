"""FedProx (Li et al., 2020). Flower only sends `mu`; the client adds the term to its loss."""

from flwr.serverapp import strategy

from fl_energy.config.federation_settings import FederationSettings
from fl_energy.federation.schemes.strategy import ANY_COHORT, StrategyScheme


class FedProx(StrategyScheme):
    def make_strategy(self, settings: FederationSettings) -> strategy.FedAvg:
        return strategy.FedProx(proximal_mu=settings.mu, **ANY_COHORT)
