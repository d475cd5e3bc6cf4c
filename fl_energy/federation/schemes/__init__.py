"""Ways to train across sites. A new one is a module with a Scheme and a line in SCHEMES."""

from fl_energy.federation.schemes.base import Scheme
from fl_energy.federation.schemes.boosting import Boosting
from fl_energy.federation.schemes.fault_tolerant import FaultTolerant
from fl_energy.federation.schemes.fedavg import FedAvg
from fl_energy.federation.schemes.fedmedian import FedMedian
from fl_energy.federation.schemes.fedopt import FedAdam, FedYogi
from fl_energy.federation.schemes.fedprox import FedProx
from fl_energy.federation.schemes.finetune import Finetune
from fl_energy.federation.schemes.local import Local
from fl_energy.federation.schemes.param_averaging import ParamAveraging
from fl_energy.federation.schemes.pooled import Pooled

SCHEMES: dict[str, type[Scheme]] = {
    "local": Local,
    "pooled": Pooled,
    "fedavg": FedAvg,
    "fault-tolerant": FaultTolerant,
    "fedprox": FedProx,
    "fedmedian": FedMedian,
    "fedadam": FedAdam,
    "fedyogi": FedYogi,
    "finetune": Finetune,
    "boosting": Boosting,
    "param-averaging": ParamAveraging,
}
