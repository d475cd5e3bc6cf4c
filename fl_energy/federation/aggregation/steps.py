"""The steps of the chain, after the postprocessors of pfl-research (Granqvist et al., 2024).

A client's change of the weights passes through them in order, and is then masked if sums are secure. The sum of all
changes passes back through them in reverse, and its mean goes to the strategy.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fl_energy.config.experiment import Method
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.federation.protocol.updates import RoundRequest
from fl_energy.privacy import clipping
from fl_energy.privacy.clipping import COUNT_SHARE, adapted_bound, clipped, sensitivity
from fl_energy.privacy.gan import denoise, perturb_as_published
from fl_energy.privacy.noise import Noise


@dataclass
class RoundState:
    """What a step knows, at a client or at the server."""

    request: RoundRequest
    # Names this party's noise.
    party: tuple[str, ...]
    # At a client: the fewest terms of its secure sum, and how the shared model has moved since it last saw it.
    quorum: int = 2
    last_move: np.ndarray | None = None
    # At the server: how many clients it asked, and the next round's clipping bound.
    asked: int = 1
    next_clip: float = field(init=False)

    def __post_init__(self) -> None:
        self.next_clip = self.request.clip

    @property
    def privacy(self) -> PrivacySettings:
        return self.request.task.method.privacy

    @property
    def deviation(self) -> float:
        return self.request.noise * sensitivity(self.privacy, self.request.clip)

    @cached_property
    def noise(self) -> Noise:
        task = self.request.task
        return Noise(self.privacy, task.seed, *self.party, *task.stream(self.request.round))


@dataclass(frozen=True)
class Step:
    # Its `on_change` runs at a server that the clients trust.
    at_server: bool = False

    def on_change(self, change: np.ndarray, this: RoundState) -> np.ndarray:
        return change

    def on_sum(self, total: np.ndarray, this: RoundState) -> np.ndarray:
        return total

    def size_sent(self, size: int) -> int:
        """Of a change of that size. The server drops an unmasked reply of any other."""
        return size


class Clip(Step):
    def on_change(self, change: np.ndarray, this: RoundState) -> np.ndarray:
        return clipped(change, this.request.clip, order=1 if this.privacy.laplace else 2)


class ClipAndVote(Step):
    """Andrew et al. (2021). A last term votes a half on the bound. So does no change, so `remove` halves nothing."""

    def on_change(self, change: np.ndarray, this: RoundState) -> np.ndarray:
        bound = this.request.clip
        return np.append(clipped(change, bound), 0.5 if np.linalg.norm(change) <= bound else -0.5)

    def on_sum(self, total: np.ndarray, this: RoundState) -> np.ndarray:
        if this.privacy.adaptive:
            this.next_clip = adapted_bound(this.request.clip, total[-1], this.asked, this.privacy)
        return total[:-1]


class CentralNoise(Step):
    """The change and the vote together cost one Gaussian release."""

    def on_sum(self, total: np.ndarray, this: RoundState) -> np.ndarray:
        adaptive = this.privacy.adaptive
        on_vote = this.noise.gaussian(1, this.request.noise / math.sqrt(COUNT_SHARE)) if adaptive else 0
        on_change = this.noise.gaussian(len(total) - 1, this.deviation / math.sqrt(1 - COUNT_SHARE * adaptive))
        return total + np.append(on_change, on_vote)


class ShareOfNoise(Step):
    """In whole numbers. A client knows its own share, so those of the rest of a quorum make the whole noise."""

    def on_change(self, change: np.ndarray, this: RoundState) -> np.ndarray:
        # Towards zero, so that rounding never lengthens a vector.
        whole = np.trunc(change * clipping.steps_per_unit(this.privacy, this.request.clip, len(change)))
        variance = (this.request.noise * sensitivity(this.privacy, clipping.STEPS)) ** 2
        return whole + this.noise.skellam(len(whole), variance / (this.quorum - 1))

    def on_sum(self, total: np.ndarray, this: RoundState) -> np.ndarray:
        scale = clipping.steps_per_unit(this.privacy, this.request.clip, len(total))
        return total / (scale + (scale == 0))


class GaussianNoise(Step):
    def on_change(self, change: np.ndarray, this: RoundState) -> np.ndarray:
        return change + this.noise.gaussian(len(change), this.deviation)


class LaplaceNoise(Step):
    def on_change(self, change: np.ndarray, this: RoundState) -> np.ndarray:
        settings, scale, seed = this.privacy, this.deviation, int(this.noise.uniform(1)[0] * 2**32)
        if settings.mode == "gan-published":
            return perturb_as_published(change, scale, settings.gan_steps, seed)
        noisy = change + this.noise.laplace(len(change), scale)
        if settings.mode == "gan" and this.last_move is not None:
            return denoise(noisy, clipped(this.last_move, this.request.clip, order=1), scale, settings.gan_steps, seed)
        return noisy


def steps_of(method: Method) -> list[Step]:
    """DP-SGD needs none, as it clips and adds noise while it trains."""
    privacy = method.privacy
    if not privacy.on or privacy.mode == "record":
        return []
    if privacy.mode != "site":
        return [Clip(), LaplaceNoise() if privacy.laplace else GaussianNoise()]
    if method.federation.secure:
        return [ClipAndVote(), ShareOfNoise()]
    return [ClipAndVote(at_server=True), CentralNoise(at_server=True)]
