"""A site's own account of its noisy updates, from what it did and not from what a server says."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from fl_energy.config.experiment import Method
from fl_energy.config.federation_settings import PrivacySettings

# As a release's mode: `site`, with the clients' shares of noise in place of the server's.
IN_SHARES = "site, secure"


@dataclass(frozen=True)
class Release:
    """One noisy update."""

    mode: str
    # Over the sensitivity to other readings, whatever `neighbours` the run has.
    noise: float
    # For `record`.
    sample_rate: float = 1.0
    steps: int = 1

    @classmethod
    def of(cls, method: Method, multiplier: float, steps: int) -> "Release":
        settings, mode = method.privacy, IN_SHARES if method.adds_shares_of_noise else method.privacy.mode
        if settings.mode == "record":
            return cls(settings.mode, multiplier, settings.sample_rate, steps)
        return cls(mode, multiplier / 2 if settings.neighbours == "remove" else multiplier)


def epsilon_of(releases: Iterable[Release], delta: float) -> float:
    """Gaussian noise composes exactly. The epsilons of the other kinds are added."""
    if not (counted := Counter(releases)):
        return 0.0
    # dp-accounting takes a second to import.
    from fl_energy.privacy.accounting import Accountant

    precision, total = 0.0, 0.0
    for release, count in counted.items():
        if not release.noise > 0:
            return math.inf
        settings = PrivacySettings.model_construct(mode=release.mode, delta=delta, sample_rate=release.sample_rate)
        if settings.laplace or release.mode in ("record", IN_SHARES):
            accountant = Accountant(settings, release.steps, in_shares=release.mode == IN_SHARES)
            total += accountant.epsilon(release.noise, count)
        else:
            precision += count / release.noise**2
    return total + (Accountant(PrivacySettings(delta=delta)).epsilon(precision**-0.5, 1) if precision else 0.0)


def total_epsilon(trainings: Iterable[list[Release]], delta: float) -> float:
    """Epsilons add up. Very many trainings could each hide within delta, so it is never less than theirs as one."""
    trainings = list(trainings)
    alike = Counter(map(tuple, trainings))
    apart = sum(count * epsilon_of(one, delta) for one, count in alike.items())
    return max(apart, epsilon_of((release for one in trainings for release in one), delta))
