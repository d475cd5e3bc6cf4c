"""What the server tells whoever records, shows or tracks a run."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fl_energy.config.experiment import Method
from fl_energy.data.features.layout import Layout
from fl_energy.data.windows.schedule import Schedule
from fl_energy.journal import OF_CLIENT
from fl_energy.runs.record import SiteRecord

SIMULATED = "simulated_seconds"


@dataclass(frozen=True)
class Scores:
    # For the test period: a row per site, and a row per site and lead.
    site_metrics: list[dict[str, Any]]
    metrics: list[dict[str, Any]]
    # Those from which no reading follows, and which may therefore leave the run folder.
    metrics_as_sent: list[dict[str, Any]]
    # Means over sites: the nRMSE, and with quantiles the pinball loss.
    validation: dict[str, float]
    seconds_per_prediction: float
    # Means over sites, for the report.
    diagnostics: dict[str, Any]
    # Of an update, by site.
    update: dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Survey:
    clients: dict[int, str]
    layout: Layout
    schedule: Schedule
    sites: dict[str, SiteRecord]
    baselines: list[str]
    warnings: list[str]
    # Those with too few days for any period. A client that has no others is not among `clients`.
    young: dict[str, SiteRecord] = field(default_factory=dict)


@dataclass(frozen=True)
class RoundRecord:
    """Losses are on the scaled target. Seconds and bytes are this round's own."""

    round: int
    train_loss: float
    validation_loss: float
    clients: int
    seconds: float
    bytes_up: int
    bytes_down: int
    # The epsilon so far, each client's validation loss, and what plug-ins have logged.
    logged: dict[str, float] = field(default_factory=dict)

    def values(self, of_clients: bool = False) -> dict[str, float]:
        logged = {name: one for name, one in self.logged.items() if of_clients or not name.startswith(OF_CLIENT)}
        return {name: one for name, one in vars(self).items() if name != "logged"} | logged


@dataclass(frozen=True)
class MethodResult:
    history: list[RoundRecord]
    scores: Scores
    bytes_up: int
    bytes_down: int
    # What only some methods have: an account of privacy, clusters, absences.
    details: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        simulated = [record.logged[SIMULATED] for record in self.history if SIMULATED in record.logged]
        return {
            **({SIMULATED: sum(simulated)} if simulated else {}),
            "seconds": sum(record.seconds for record in self.history),
            "rounds": len(self.history),
            "bytes_up": self.bytes_up,
            "bytes_down": self.bytes_down,
            "epsilon": self.details.get("epsilon"),
            "delta": self.details.get("delta"),
            "seconds_per_prediction": self.scores.seconds_per_prediction,
        } | {f"validation_{name}": value for name, value in self.scores.validation.items()}


@dataclass(frozen=True)
class TotalResult:
    # Of the validation and test periods, from which later mornings go on.
    sums: pd.DataFrame
    predictions: pd.DataFrame
    scores: pd.DataFrame
    by_lead: pd.DataFrame
    warnings: list[str]


class Observer:
    """Override the events of interest."""

    def on_survey(self, survey: Survey) -> None:
        pass

    def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
        """`history` holds the rounds played before a resume."""

    def on_round(self, method: Method, record: RoundRecord) -> None:
        """Called once the round's checkpoint is on disk."""

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        pass

    def on_total(self, result: TotalResult) -> None:
        """Once all methods have been scored."""

    def on_rescored(self, label: str, scores: Scores) -> None:
        """Of a method that an earlier release finished."""

    def on_method_failed(self, method: Method, reason: str, spent: dict[str, Any]) -> None:
        """`spent` is its account of privacy, if it has one."""
