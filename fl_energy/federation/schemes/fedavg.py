"""FedAvg (McMahan et al., 2017): the mean of the clients' weights, by their number of windows."""

from flwr.serverapp import strategy

from fl_energy.config.federation_settings import FederationSettings
from fl_energy.federation.schemes.strategy import ANY_COHORT, StrategyScheme


class FedAvg(StrategyScheme):
    def make_strategy(self, settings: FederationSettings) -> strategy.FedAvg:
        # Without momentum, FedAvgM is FedAvg with a server rate, and holds no state beyond the weights.
        return strategy.FedAvgM(server_learning_rate=settings.server_rate or 1.0, **ANY_COHORT)
