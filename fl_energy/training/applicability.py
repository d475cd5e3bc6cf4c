"""Refusing keys of `training` that a method would pass over."""

from fl_energy.config.experiment import Method
from fl_energy.config.schemes import CHRONOS
from fl_energy.errors import InputError
from fl_energy.models import family_of

_OF_THE_TRAINER = {"accelerator", "precision", "callbacks"}
_OF_NETWORKS = {*_OF_THE_TRAINER, "gradient_clip", "weight_decay", "schedule"}


def check_training_applies(methods: list[Method], whole: bool) -> None:
    """Trees may stand beside networks that use these keys, which in a study or an update may be out of sight."""
    has_networks = any(family_of(method.model) == "networks" for method in methods)
    for method in methods:
        settings, has_trees = method.training, family_of(method.model) == "trees"
        if has_trees and settings.loss == "huber":
            raise InputError(f"{method.label}: trees take no Huber loss. Set training.loss per method.")
        if has_trees and (has_networks or not whole):
            continue
        asked = settings.model_dump(include=_OF_NETWORKS, exclude_defaults=True)
        for what, keys in _passed_over(method).items():
            for key in sorted(keys & asked.keys() - (set() if settings.on_gpu else {"accelerator"})):
                lack = "runs on the CPU only" if key == "accelerator" else "cannot use it"
                raise InputError(
                    f"{method.label}: training.{key} is {asked[key]}, but {what} {lack}. Drop it, or set it per method."
                )
        if settings.precision == "16-mixed" and not settings.on_gpu:
            raise InputError(f"{method.label}: training.precision 16-mixed needs a GPU. Give bf16-mixed.")


def _passed_over(method: Method) -> dict[str, set[str]]:
    """By what is to blame."""
    training, unrolled = method.training, method.scheme == "one-shot" and method.one_shot.synthesis == "unrolled"
    cases = [
        (family_of(method.model) == "trees", method.model, _OF_NETWORKS),
        (method.model == CHRONOS, CHRONOS, {"accelerator", "precision"}),
        (training.engine == "loop", "training.engine: loop", _OF_THE_TRAINER),
        (training.optimizer == "pso", "a particle swarm", _OF_NETWORKS - {"schedule"}),
        (method.privacy.dp_sgd, "DP-SGD", {*_OF_THE_TRAINER, "gradient_clip"}),
        (unrolled and not method.one_shot.finetune, "unrolled synthesis", _OF_NETWORKS - {"accelerator"}),
    ]
    return {what: keys for holds, what, keys in cases if holds}
