"""Which method forecasts unless another is named. docs/reference/metrics.md gives the rule."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fl_energy.config.schemes import ENSEMBLE, capabilities_of

# After one day of validation, two good methods' losses differ by up to this share through luck alone.
_LUCK_OF_A_DAY = 0.25


@dataclass(frozen=True)
class Candidate:
    # None for a baseline.
    scheme: str | None
    # On the validation period: the pinball loss where there are quantiles, and else the nRMSE.
    loss: float
    members: list[str]


def default_method(candidates: Mapping[str, Candidate], validation_days: float) -> str:
    """The ensemble unless another is clearly better, and a pooled yardstick only if nothing else was trained."""
    pooled = {label for label, one in candidates.items() if capabilities_of(one.scheme).pools_readings}
    allowed = {label: one for label, one in candidates.items() if not pooled & {label, *one.members}}
    if not any(one.scheme for one in allowed.values()):
        allowed = dict(candidates)
    head_start = min(_LUCK_OF_A_DAY / math.sqrt(validation_days), _LUCK_OF_A_DAY)
    return min(allowed, key=lambda label: allowed[label].loss * (1 - head_start * (allowed[label].scheme == ENSEMBLE)))
