"""On which days a run's fits train, validate and are tested."""

from datetime import datetime
from typing import Any

from fl_energy.config.values import Section
from fl_energy.data.features.layout import site_digest
from fl_energy.data.windows.split import Cuts


class UpdatePeriod(Section):
    """What sets an update apart from a run. Its first fit is tested, and its second learns all readings."""

    # 1 for the first since a run.
    number: int
    # The first stamp that the models before had not learnt from.
    since: datetime
    has_newcomers: bool


class Schedule(Section):
    # None where each site splits its own series.
    cuts: Cuts | None = None
    # The first stamp that each refit may not learn from.
    refits: list[datetime] = []
    update: UpdatePeriod | None = None
    # Digests of the names of the sites that have too few days for any period.
    young: list[str] = []

    def is_young(self, site: str) -> bool:
        return site_digest(site) in self.young


def within_layout(content: dict[str, Any]) -> dict[str, Any]:
    """On disk, the schedule's keys stand among the layout's."""
    schedule = content.pop("schedule", {})
    return content | {"layout": content["layout"] | schedule} if content.get("layout") else content


def beside_layout(stored: dict[str, Any]) -> dict[str, Any]:
    layout = stored.get("layout") or {}
    return stored | {"schedule": {key: layout.pop(key) for key in Schedule.model_fields if key in layout}}
