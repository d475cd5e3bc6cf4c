"""The trimmed mean of Yin et al. (2018), which Flower has and fl_energy does not: `--methods ffnn:trimmed`."""

from flwr.serverapp.strategy import FedTrimmedAvg

import fl_energy


@fl_energy.strategy("trimmed")
def trimmed(beta: float = 0.2) -> FedTrimmedAvg:
    """`beta` is the share of clients that is left out at each end, for every weight."""
    return FedTrimmedAvg(beta=beta)
