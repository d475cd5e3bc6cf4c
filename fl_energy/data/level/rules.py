"""How much evidence it takes to believe that a site's level has changed. The larger the change, the sooner."""

from dataclasses import dataclass
from typing import NamedTuple


class Rule(NamedTuple):
    """The level has moved by `factor`, and `shown` of the last `days` lie beyond what is known, by `margin`."""

    factor: float
    shown: int
    days: int
    margin: float
    # The days must also look like the usual ones at another size.
    scaled: bool = False


@dataclass(frozen=True)
class Rules:
    changes: tuple[Rule, ...]
    # Quantiles of daily sizes: a stretch's level, and the edge of what is known.
    level: float
    highest: float
    # The level shows on one of so many days at least.
    days_to_show: int
    # So many days at the old level undo a young rise. One undoes a young fall.
    days_to_undo: int
    best_days_within: float | None = None
    seasonal: bool = True
    # Its seasons come slowly, so in a first year the recent days are enough to go by.
    gradual: bool = False


# A load shows its level every day. But three high days may be a heat wave, and nine low ones a holiday.
_LOAD = Rules(
    changes=(
        Rule(1.7, 4, 4, 1.2),
        Rule(1.4, 5, 5, 1.2),
        Rule(1.25, 10, 10, 1.1),
        Rule(1.4, 12, 14, 1.0),
        Rule(1.5, 21, 28, 1.0),
        Rule(0.7, 10, 10, 1.15, scaled=True),
        Rule(0.8, 24, 28, 1.1),
    ),
    level=0.5,
    highest=0.95,
    days_to_show=1,
    days_to_undo=2,
)
# A plant shows it only on its best days. Weather can look like a fall, but not like a rise.
_PV = Rules(
    changes=(
        Rule(1.2, 2, 7, 1.15),
        Rule(1.2, 4, 14, 1.1),
        Rule(1.2, 6, 28, 1.1),
        Rule(0.8, 10, 10, 1.1, scaled=True),
        Rule(0.8, 28, 28, 1.1),
    ),
    level=0.9,
    highest=0.97,
    days_to_show=7,
    days_to_undo=21,
    best_days_within=1.06,
    gradual=True,
)
_WIND = Rules(
    changes=(Rule(1.15, 2, 14, 1.1), Rule(0.8, 21, 21, 1.1, scaled=True), Rule(0.8, 42, 42, 1.1)),
    level=1.0,
    highest=0.99,
    days_to_show=14,
    days_to_undo=27,
    best_days_within=1.04,
    seasonal=False,
)


def rules_for(kind: str | None) -> Rules:
    return {"pv": _PV, "wind": _WIND}.get(kind or "", _LOAD)
