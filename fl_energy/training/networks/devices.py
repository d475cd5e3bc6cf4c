"""Where a network trains. Only Lightning's Trainer moves one to a GPU, and only for the length of an epoch."""

from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator

from fl_energy.config.experiment import Method
from fl_energy.config.model_settings import TrainingSettings
from fl_energy.config.schemes import CHRONOS
from fl_energy.errors import InputError, Refusal
from fl_energy.models import family_of


def needs_trainer(settings: TrainingSettings) -> bool:
    return settings.engine == "trainer" or settings.accelerator == "gpu"


def wants_gpu(method: Method) -> bool:
    return method.training.accelerator == "gpu" and family_of(method.model) == "networks"


def require_gpu() -> None:
    if not (CUDAAccelerator.is_available() or MPSAccelerator.is_available()):
        raise Refusal(
            "training.accelerator is gpu, but torch finds no GPU where the clients run. "
            "Set it to cpu or auto, or on a Ray cluster set cluster.gpus, or a study's resources.gpus."
        )


def check_gpu_is_used(methods: list[Method], whole: bool) -> None:
    """Trees may stand beside networks that use it, which in a study or an update may be out of sight."""
    asking = [method for method in methods if method.training.accelerator == "gpu"]
    for method in list(filter(wants_gpu, asking)) or asking * whole:
        if what := _tied_to_cpu(method):
            raise InputError(
                f"{method.label}: training.accelerator is gpu, but {what} runs on the CPU only. "
                "Set it to cpu, or set it per method."
            )


def _tied_to_cpu(method: Method) -> str | None:
    reasons = {
        method.model: family_of(method.model) == "trees" or method.model == CHRONOS,
        "training.engine: loop": method.training.engine == "loop",
        "a particle swarm": method.training.optimizer == "pso",
        "DP-SGD": method.privacy.dp_sgd,
    }
    return next((what for what, holds in reasons.items() if holds), None)
