"""The built-in strategies. Their arguments are keys of the `federation` section."""

from flwr.serverapp.strategy import FedAdam, FedAvgM, FedMedian, FedProx, FedYogi, Strategy

from fl_energy.federation.aggregation.strategy_decorator import strategy

# Flower's FedAdam defaults to 0.1, which is too large for networks this small.
_ADAPTIVE_SERVER_RATE = 0.01


@strategy("fedavg")
def fedavg(server_rate: float | None) -> Strategy:
    """McMahan et al. (2017). Without momentum, FedAvgM is FedAvg with a server rate."""
    return FedAvgM(server_learning_rate=server_rate or 1.0)


@strategy("fedprox")
def fedprox(mu: float) -> Strategy:
    """Li et al. (2020). Flower only sends `mu`; the client adds the term to its loss."""
    return FedProx(proximal_mu=mu)


@strategy("fedmedian")
def fedmedian() -> Strategy:
    """Yin et al. (2018)."""
    return FedMedian()


@strategy("fedadam")
def fedadam(server_rate: float | None, beta_1: float, beta_2: float, tau: float) -> Strategy:
    """Reddi et al. (2021), like FedYogi."""
    return FedAdam(eta=server_rate or _ADAPTIVE_SERVER_RATE, beta_1=beta_1, beta_2=beta_2, tau=tau)


@strategy("fedyogi")
def fedyogi(server_rate: float | None, beta_1: float, beta_2: float, tau: float) -> Strategy:
    return FedYogi(eta=server_rate or _ADAPTIVE_SERVER_RATE, beta_1=beta_1, beta_2=beta_2, tau=tau)
