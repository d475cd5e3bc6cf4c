"""Where a network trains. Only Lightning's Trainer moves one to a GPU, and only for the length of an epoch."""

from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator

from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import TrainingSettings
from fl_energy.errors import Refusal
from fl_energy.models import family_of


def needs_trainer(settings: TrainingSettings) -> bool:
    return settings.engine == "trainer" or settings.on_gpu or settings.precision != "32" or bool(settings.callbacks)


def wants_gpu(method: Method) -> bool:
    return method.training.on_gpu and family_of(method.model) == "networks"


def require_gpu(accelerator: str) -> None:
    if not (MPSAccelerator.is_available() or (accelerator == "gpu" and CUDAAccelerator.is_available())):
        raise Refusal(
            f"training.accelerator is {accelerator}, but torch finds no GPU where the clients run. "
            "Set it to cpu or auto, or on a Ray cluster set cluster.gpus, or a study's resources.gpus."
        )
