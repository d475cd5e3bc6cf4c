"""FedMedian (Yin et al., 2018): the clients' median for every weight."""

from flwr.serverapp import strategy

from fl_energy.config.federation_settings import FederationSettings
from fl_energy.federation.schemes.strategy import ANY_COHORT, StrategyScheme


class FedMedian(StrategyScheme):
    def make_strategy(self, settings: FederationSettings) -> strategy.FedAvg:
        return strategy.FedMedian(**ANY_COHORT)
