"""FedBN (Li et al., 2021): all is shared but the BatchNorm layers, which follow each site's own inputs."""

from torch.nn.modules.batchnorm import _BatchNorm

from fl_energy.errors import InputError
from fl_energy.training.algorithms.interface import Algorithm, algorithm


@algorithm("fedbn")
class FedBN(Algorithm):
    def stays(self, name: str) -> bool:
        layers = [key for key, layer in self.model.named_modules() if isinstance(layer, _BatchNorm)]
        if not layers:
            raise InputError("fedbn keeps BatchNorm layers, and the model has none. Give a plug-in's model that has.")
        return name.rpartition(".")[0] in layers
