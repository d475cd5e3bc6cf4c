"""FedAvg in which a round counts once `federation.min_replies` of the clients asked have answered."""

from fl_energy.federation.schemes.fedavg import FedAvg


class FaultTolerant(FedAvg):
    tolerates_failures = True
