"""What each scheme states that it sends and can do. Whatever it does not state is refused.

The statements stand apart from the schemes' code, so that settings can be read without importing torch.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Literal

from fl_energy.config.registry import STRATEGIES

ENSEMBLE = "ensemble"
CHRONOS = "chronos"
# The label of the pretrained model as it is.
ZERO_SHOT = f"{CHRONOS}:zero-shot"

ROBUST_SCHEMES = ("krum", "multi-krum", "trimmed-mean")
# Users could give their strategies these names before the built-in ones came, and theirs still count.
YIELDING = (*ROBUST_SCHEMES, "fedbuff", "scaffold", "fedper", "fedbn")
ModelFamily = Literal["networks", "trees", "plug-ins"]


class Sends(StrEnum):
    """What a reply holds. Every type of message declares it."""

    NOTHING = "nothing"
    DESCRIPTION = "description"
    PUBLIC_COLUMNS = "public columns"
    # Public keys, sealed shares and seeds of masks.
    KEYS = "keys of secure sums"
    PLACE = "rough coordinates"
    SKETCH = "sketch of changes"
    COUNTS = "counts in a secure sum"
    FOR_NEIGHBOURS = "readings in a secure sum"
    EARLIER_SUMS = "times and members of earlier sums"
    FOR_TOTAL = "readings and forecasts in a secure sum"
    SCORES = "scores"
    # Withheld in a discreet run.
    OWN_LOSSES = "own losses"
    LOSSES = "losses"
    WEIGHTS = "weights"
    TREES = "trees"
    SETTINGS = "settings"
    SYNTHETIC_WINDOWS = "synthetic windows"
    READINGS = "readings"
    STATUS = "status"
    FORECASTS = "forecasts"


class Feature(StrEnum):
    SECURE = "secure sums"
    PRIVACY = "privacy"
    FAULTS = "simulated faults"
    CLUSTERING = "clustering"
    REFITS = "refits"
    NEIGHBOURS = "neighbours"
    PUBLIC = "public columns"
    PRETRAINED = "pretrained"
    UPDATE = "update"
    JOIN = "join"
    DEPLOYMENT = "nodes"


@dataclass(frozen=True)
class Capabilities:
    models: Collection[ModelFamily]
    # Beside the descriptions and scores that every method sends.
    sends: Collection[Sends]
    works_with: Collection[Feature] = ()
    why_not: Mapping[Feature, str] = field(default_factory=dict)
    # A yardstick stays what it is when these are set for the whole experiment.
    exempt_from: Collection[Feature] = ()
    # In a refit, a network goes on from the fit before.
    warm_starts: bool = False
    # Otherwise, the model stays as it is built.
    trains: bool = True
    tolerates_failures: bool = False
    # The shared model is scored beside the personal ones.
    reports_shared: bool = False

    @property
    def pools_readings(self) -> bool:
        return Sends.READINGS in self.sends


def _all_but(
    reasons: Mapping[Feature, str], models: Collection[ModelFamily], *sends: Sends, warm_starts: bool = False
) -> Capabilities:
    """Of the features that are listed here: one that is added later must be stated anew."""
    known = (Feature.SECURE, Feature.PRIVACY, Feature.FAULTS, Feature.CLUSTERING, Feature.REFITS, Feature.NEIGHBOURS)
    works_with = {*known, Feature.PUBLIC, Feature.PRETRAINED, Feature.UPDATE, Feature.JOIN, Feature.DEPLOYMENT}
    return Capabilities(models, sends, works_with - reasons.keys(), reasons, warm_starts=warm_starts)


_ANY: tuple[ModelFamily, ...] = ("networks", "trees")
_NO_AVERAGE = {
    Feature.PRIVACY: "it sends no updates that could take noise",
    Feature.FAULTS: "faults are simulated only where weights are averaged",
}
_ALONE = _NO_AVERAGE | {
    Feature.CLUSTERING: "sites that train alone cannot be clustered",
    Feature.JOIN: "it has no shared model",
}
_POOLED = _NO_AVERAGE | {
    Feature.SECURE: "it needs each site's readings",
    Feature.DEPLOYMENT: "it would take readings off their nodes",
}
_ONE_ROUND = {Feature.UPDATE: "it has one round, which starts afresh"}
_OF_ALONE = (Feature.CLUSTERING, Feature.PRIVACY, Feature.FAULTS)
_OF_POOLING = (Feature.SECURE, Feature.PRIVACY, Feature.FAULTS)
_MEDIAN = {
    Feature.SECURE: "a median needs every single update",
    Feature.PRIVACY: "the noise is sized for a mean, and one site can move a median much further",
}
_ROBUST = {
    Feature.SECURE: "it compares the single updates",
    Feature.PRIVACY: "the noise is sized for a mean, and one site can move its result much further",
}
_UNAWAITED = {
    Feature.SECURE: "a secure sum needs all its clients at one time",
    Feature.PRIVACY: "privacy is accounted for rounds that all their clients begin together",
    Feature.CLUSTERING: "its clusters would have to wait for each other",
}
_SHARED_TREES = _NO_AVERAGE | {
    Feature.SECURE: "it appends each client's own trees",
    Feature.PRIVACY: "shared trees hold thresholds and leaves straight from the readings",
}
_SHARED_SETTINGS = _NO_AVERAGE | {
    Feature.PRIVACY: "the chosen settings leave the site as they are",
    Feature.UPDATE: "its sites grow their trees afresh",
    Feature.JOIN: "it has no shared model",
}
_SYNTHETIC = _NO_AVERAGE | {
    Feature.SECURE: "it trains on each client's own synthetic windows",
    Feature.PRIVACY: "synthetic windows are made straight from the readings",
}
_NEWCOMER = _ALONE | {Feature.REFITS: "a newcomer has one shared model to start from, so join takes no refits"}

# Of any Flower strategy. A plug-in's is tried out before it may take privacy or secure sums.
AVERAGING = _all_but({}, ["networks"], Sends.WEIGHTS, Sends.LOSSES, warm_starts=True)
_UNTRAINED = _all_but({}, _ANY)

CAPABILITIES: dict[str, Capabilities] = {
    "local": replace(_all_but(_ALONE, _ANY, warm_starts=True), exempt_from=_OF_ALONE),
    "pooled": replace(_all_but(_POOLED, _ANY, Sends.READINGS, Sends.LOSSES, warm_starts=True), exempt_from=_OF_POOLING),
    "fault-tolerant": replace(AVERAGING, tolerates_failures=True),
    "fedmedian": _all_but(_MEDIAN, ["networks"], Sends.WEIGHTS, Sends.LOSSES, warm_starts=True),
    **dict.fromkeys(ROBUST_SCHEMES, _all_but(_ROBUST, ["networks"], Sends.WEIGHTS, Sends.LOSSES, warm_starts=True)),
    "fedbuff": replace(
        _all_but(_UNAWAITED, ["networks"], Sends.WEIGHTS, Sends.LOSSES, warm_starts=True), tolerates_failures=True
    ),
    "finetune": AVERAGING,
    "ditto": replace(AVERAGING, reports_shared=True),
    "boosting": _all_but(_SHARED_TREES, ["trees"], Sends.TREES, Sends.LOSSES),
    "param-averaging": _all_but(_SHARED_SETTINGS, ["trees"], Sends.SETTINGS, Sends.LOSSES),
    "one-shot": _all_but(_SYNTHETIC | _ONE_ROUND, ["networks"], Sends.SYNTHETIC_WINDOWS),
    "pooled-sample": replace(_all_but(_POOLED | _ONE_ROUND, ["networks"], Sends.READINGS), exempt_from=_OF_POOLING),
    "zero-shot": replace(_all_but(_ALONE, ["plug-ins"]), exempt_from=_OF_ALONE, trains=False),
    "join": _all_but(_NEWCOMER, _ANY, warm_starts=True),
}


def capabilities_of(scheme: str | None) -> Capabilities:
    """Any other name is a strategy's, which a site or a stored run need not have loaded."""
    if scheme in YIELDING and scheme in STRATEGIES.entries:
        return AVERAGING
    return _UNTRAINED if scheme in (None, ENSEMBLE) else CAPABILITIES.get(str(scheme), AVERAGING)
