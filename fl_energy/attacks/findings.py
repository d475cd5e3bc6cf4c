"""What an attack has got, beside what it would get without the messages."""

from dataclasses import dataclass

import numpy as np

# Of a normal distribution, for 95%.
_STANDARD_ERRORS = 1.96


@dataclass(frozen=True)
class Example:
    """Scaled readings. It is the attack's median case, not its best."""

    site: str
    hours: np.ndarray
    true: np.ndarray
    rebuilt: np.ndarray
    usual: np.ndarray


@dataclass(frozen=True)
class Finding:
    attack: str
    score: float
    chance: float
    # The score of an attacker who knows only the fleet's usual day.
    usual_day: float
    # How far luck alone may move the score from either.
    margin: float
    example: Example | None = None

    @classmethod
    def of_cases(
        cls, attack: str, scores: np.ndarray, chance: np.ndarray, usual: np.ndarray, example: Example
    ) -> "Finding":
        deviation = max(np.std(scores - other, ddof=1) for other in (chance, usual))
        means = float(scores.mean()), float(chance.mean()), float(usual.mean())
        return cls(attack, *means, margin_of(float(deviation) / len(scores) ** 0.5), example)

    @property
    def beats_chance(self) -> bool:
        return self.score - self.margin > self.chance

    @property
    def succeeds(self) -> bool:
        return self.beats_chance and self.score - self.margin > self.usual_day


def margin_of(standard_error: float) -> float:
    return _STANDARD_ERRORS * standard_error


def median_case(scores: np.ndarray) -> int:
    return int(np.argsort(scores)[len(scores) // 2])


def correlations(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of each row of one with each row of the other. A gap counts as its row's mean, and a flat row as unrelated."""

    def unit(rows: np.ndarray) -> np.ndarray:
        centred = np.nan_to_num(rows - np.nanmean(rows, axis=1, keepdims=True, dtype=float))
        return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-9))

    return np.asarray(unit(one) @ unit(other).T)
