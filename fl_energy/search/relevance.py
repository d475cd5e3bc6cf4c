"""Which settings bear on a method's result. A setting counts unless it is known to have no effect."""

import json
from typing import Any

from fl_energy.config.experiment import Experiment, Method, label_without_neighbours
from fl_energy.config.schemes import ROBUST_SCHEMES, Sends
from fl_energy.federation.server.method_checks import plugins_named_by
from fl_energy.models import family_of
from fl_energy.search.plugin_digest import digest_of

_ONE_SHOT = {"one-shot", "pooled-sample"}
_FINE_TUNING = {"finetune", "boosting", *_ONE_SHOT}
# By key of `federation`: the only schemes that read it.
_READ_BY = {
    "mu": {"fedprox"},
    "ditto_lambda": {"ditto"},
    "local_finish": {"boosting"},
    "buffer": {"fedbuff"},
    "suspects": {*ROBUST_SCHEMES},
}
_READ_BY |= dict.fromkeys(("beta_1", "beta_2", "tau"), {"fedadam", "fedyogi"})  # noqa: RUF024
_READ_BY |= dict.fromkeys(("finetune_epochs", "finetune_rate_factor"), _FINE_TUNING)
_OF_REFITS = ("local_epochs", "refit_rounds", "refit_rate_factor", "refit_holdout")
_OF_TREES = ("loss", "epochs", "windows", "patience")


def methods_of(settings: Experiment) -> dict[str, Method]:
    """By label, each after those that it needs. The baselines are not among them."""
    methods = settings.zero_shot() + settings.without_neighbours() + settings.trained_methods() + settings.ensembles()
    return {method.label: method for method in methods}


def labels_needed(settings: Experiment, method: Method) -> list[str]:
    """Of the methods whose models it forecasts with."""
    fallback = label_without_neighbours(method.model)
    falls_back = settings.features.neighbours and method.is_trained and method.label != fallback
    return method.members + [fallback] * falls_back


def identity(settings: Experiment, label: str | None, beside: dict[str, str]) -> str:
    """Equal for two cells that give the same result. The baselines have no `label`."""
    shared = settings.preparation().model_dump(mode="json") | {"clients": settings.data.clients, "beside": beside}
    shared["pretrained"] = settings.zero_shot() and settings.pretrained.model_dump(exclude={"cache"})
    shared["prices"] = settings.prices.model_dump(mode="json")
    own = _with_needs(settings, label) if label else [method.label for method in settings.baselines([])]
    return json.dumps([shared, own], sort_keys=True)


def code_of(settings: Experiment, label: str) -> dict[str, str]:
    """A digest of each plug-in that the method is made of."""
    method = methods_of(settings)[label]
    entries = [registry.entries[name] for registry, name in plugins_named_by(method)] if method.is_trained else []
    own = {f"{one.kind} {one.name}": digest_of(one) for one in entries}
    return own | {
        key: one for other in labels_needed(settings, method) for key, one in code_of(settings, other).items()
    }


def _with_needs(settings: Experiment, label: str) -> Any:
    method = methods_of(settings)[label]
    own = _bearing_on(method, bool(settings.split.refit)) | {"seed": settings.seed} if method.is_trained else {}
    return [label, own, [_with_needs(settings, other) for other in labels_needed(settings, method)]]


def _bearing_on(method: Method, refits: bool) -> dict[str, Any]:
    kept = method.model_dump(mode="json")
    training, federation = kept["training"], kept["federation"]
    kept["models"], kept["strategies"] = kept["models"].get(method.model), kept["strategies"].get(method.scheme)
    kept["algorithms"] = kept["algorithms"].get(method.scheme)
    federation["top_k"] = method.federation.top_k if method.federation.compression == "top-k" else None
    kept["callbacks"] = [kept["callbacks"].get(name) for name in method.training.callbacks]
    in_use = {"clustering": method.clustering.by, "privacy": method.privacy.on, "faults": method.faults.on}
    for section, used in (in_use | {"one_shot": method.scheme in _ONE_SHOT}).items():
        kept[section] = kept[section] if used else None
    is_read = {
        "pso": method.training.optimizer == "pso",
        "huber_delta": method.training.loss == "huber",
        "rate_decay": method.training.schedule == "exponential",
        "epochs": method.scheme in ("local", "pooled") or refits or family_of(method.model) == "trees",
    }
    training = {key: one for key, one in training.items() if is_read.get(key, True)}
    if method.scheme in ("local", "pooled") and not method.clustering.by:
        training["epochs"] = method.epochs
        hides_losses = Sends.READINGS not in method.sends and method.federation.secure
        federation = {"secure": hides_losses} | {key: federation[key] for key in _OF_REFITS if refits}
    if family_of(method.model) == "trees":
        training, kept["callbacks"] = {key: training[key] for key in _OF_TREES}, None
    federation = {key: one for key, one in federation.items() if method.scheme in _READ_BY.get(key, [method.scheme])}
    return kept | {"training": training, "federation": federation}
