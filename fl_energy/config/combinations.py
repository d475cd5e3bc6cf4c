"""Which features a method uses, and why some of them cannot be had together."""

from collections.abc import Callable
from typing import NamedTuple

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import Method
from fl_energy.config.schemes import CHRONOS, Feature, Sends
from fl_energy.errors import InputError


class Conflict(NamedTuple):
    # The refusal speaks of the first.
    features: tuple[Feature, ...]
    reason: str
    # Where it holds only with certain settings.
    when: Callable[[Method], bool] | None = None


CONFLICTS = [
    Conflict((Feature.NEIGHBOURS, Feature.PRIVACY), "that mean takes no noise, so no epsilon would hold beside it"),
    Conflict((Feature.SECURE, Feature.CLUSTERING), "clustering compares the clients one by one"),
    Conflict(
        (Feature.SECURE, Feature.FAULTS),
        "masks would hide the garbage that is to be simulated",
        lambda method: bool(method.faults.garbage),
    ),
    Conflict(
        (Feature.SECURE,),
        "that needs more than half of a round's clients, and federation.min_replies asks for fewer",
        lambda method: method.federation.min_replies < 0.5,
    ),
    Conflict(
        (Feature.SECURE,),
        "masks fill every number of an update, which leaves federation.compression nothing to save",
        lambda method: bool(method.federation.compression) and Sends.WEIGHTS in method.sends,
    ),
    Conflict(
        (Feature.SECURE,),
        "federation.norm_bound needs the single updates",
        lambda method: bool(method.federation.norm_bound) and Sends.WEIGHTS in method.sends,
    ),
    Conflict(
        (Feature.PRIVACY,),
        "it clips by privacy.clip, and federation.norm_bound would change what was accounted for",
        lambda method: bool(method.federation.norm_bound),
    ),
    Conflict(
        (Feature.DEPLOYMENT, Feature.FAULTS),
        "a site on a machine of its own plays no attacker",
        lambda method: bool(method.faults.attack),
    ),
    Conflict(
        (Feature.PRETRAINED, Feature.FAULTS),
        "readings are not falsified in the contexts that adapters train on",
        lambda method: method.model == CHRONOS and method.faults.attack in ("readings", "backdoor"),
    ),
    Conflict(
        (Feature.PRIVACY, Feature.CLUSTERING),
        "clustering by updates reads clean updates",
        lambda method: method.clustering.by == "updates",
    ),
    Conflict(
        (Feature.PRIVACY,),
        "record-level privacy needs gradients, which training.optimizer pso has not",
        lambda method: method.privacy.mode == "record" and method.training.optimizer == "pso",
    ),
    Conflict(
        (Feature.REFITS, Feature.PRIVACY, Feature.CLUSTERING),
        "clusters can change from refit to refit, and a client's privacy could then not be added up",
    ),
    Conflict(
        (Feature.NEIGHBOURS, Feature.PRETRAINED),
        "adapters see only a site's own readings and weather",
        lambda method: method.model == CHRONOS,
    ),
    Conflict(
        (Feature.PRETRAINED,),
        "adapters train by plain gradients, and so not by DP-SGD, a swarm or one round of windows",
        lambda method: method.model == CHRONOS and _trains_otherwise(method),
    ),
    Conflict((Feature.UPDATE, Feature.CLUSTERING), "its clusters would be drawn anew"),
    Conflict(
        (Feature.JOIN, Feature.NEIGHBOURS),
        "it sees the neighbours' mean, and a newcomer is in no group until `fl-energy update` adds it",
    ),
    Conflict((Feature.JOIN, Feature.PUBLIC), "it sees other sites' public columns, which a newcomer has no way to get"),
    Conflict((Feature.PUBLIC, Feature.DEPLOYMENT), "a site on a machine of its own lets no column leave it"),
]

# What a method then cannot do, and the cure.
_REFUSALS = {
    Feature.SECURE: ("can use no secure sum", "Choose another method, or set federation.secure per method."),
    Feature.PRIVACY: ("can give no privacy guarantee", "Choose another method, or set privacy per method."),
    Feature.FAULTS: ("can have no simulated faults", "Set them per method."),
    Feature.CLUSTERING: ("cannot be clustered", "Drop clustering there."),
    Feature.REFITS: ("cannot be refitted", "Drop --refit."),
    Feature.NEIGHBOURS: ("cannot see the neighbours' mean", "Drop --neighbours."),
    Feature.PUBLIC: ("can have no public columns", "Drop --public, and give each site the others' weather as a file."),
    Feature.PRETRAINED: ("cannot use a pretrained model", "Choose another method."),
    Feature.UPDATE: ("cannot be updated", "Start a new run on the newer readings."),
    Feature.JOIN: ("cannot be joined", "Start a run of all sites, or join another."),
    Feature.DEPLOYMENT: ("cannot be deployed", "Drop it."),
}


def _trains_otherwise(method: Method) -> bool:
    of_windows = Sends.SYNTHETIC_WINDOWS in method.sends or method.scheme == "pooled-sample"
    return of_windows or method.privacy.dp_sgd or method.training.optimizer == "pso"


def features_of(method: Method, preparation: Preparation) -> set[Feature]:
    """Those that settings ask for. A command adds its own."""
    asked = {
        # It is set for a yardstick as for any method, and the run warns of that.
        Feature.SECURE: method.federation.secure and Feature.SECURE not in method.capabilities.exempt_from,
        Feature.PRIVACY: method.privacy.on,
        Feature.FAULTS: method.faults.on,
        Feature.CLUSTERING: method.clustering.by,
        Feature.REFITS: preparation.split.refit,
        Feature.NEIGHBOURS: preparation.features.neighbours,
        Feature.PUBLIC: preparation.features.public,
        Feature.PRETRAINED: preparation.features.pretrained or method.model == CHRONOS,
    }
    return {feature for feature, on in asked.items() if on}


def obstacle(method: Method, preparation: Preparation, *also: Feature) -> tuple[Feature, str] | None:
    """The first feature that the method cannot have, and why."""
    used, stated = features_of(method, preparation) | {*also}, method.capabilities
    for feature in Feature:
        if feature in used and feature not in stated.works_with:
            return feature, stated.why_not.get(feature, f"its scheme does not state that it works with {feature}")
    for conflict in CONFLICTS:
        if used >= {*conflict.features} and (conflict.when is None or conflict.when(method)):
            return conflict.features[0], conflict.reason
    return None


def require_possible(method: Method, preparation: Preparation, *also: Feature) -> None:
    if found := obstacle(method, preparation, *also):
        cannot, cure = _REFUSALS[found[0]]
        raise InputError(f"{method.label} {cannot}: {found[1]}. {cure}")
