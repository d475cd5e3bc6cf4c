"""FedPer (Arivazhagan et al., 2019): the sites share the first layers, and each keeps the last ones."""

from fnmatch import fnmatchcase

from fl_energy.errors import InputError
from fl_energy.training.algorithms.interface import Algorithm, algorithm


@algorithm("fedper")
class FedPer(Algorithm):
    def __init__(self, layers: int = 1, names: str | None = None) -> None:
        """The last `layers` stay, or else the parameters whose names fit a pattern such as `head.*`."""
        self.layers, self.names = layers, names

    def stays(self, name: str) -> bool:
        trained = [key for key, one in self.model.named_parameters() if one.requires_grad]
        if self.names:
            if not any(fnmatchcase(key, self.names) for key in trained):
                raise InputError(f"algorithms.fedper.names fits none of the parameters: {', '.join(trained)}.")
            return fnmatchcase(name, self.names)
        layers = list(dict.fromkeys(filter(None, (key.rpartition(".")[0] for key in trained))))
        if not 0 < self.layers < len(layers):
            raise InputError(
                f"fedper is to keep {self.layers} of the model's {len(layers)} layers, but must keep and share some. "
                f"Change algorithms.fedper.layers, or set algorithms.fedper.names to fit some of: {', '.join(trained)}."
            )
        return name.rpartition(".")[0] in layers[-self.layers :]
