"""A client: the sites it holds, and the actions it performs on request."""

from collections.abc import Callable
from dataclasses import dataclass

from fl_energy.config import Preparation
from fl_energy.data.layout import Layout
from fl_energy.data.prepared import PreparedSite, prepare_site
from fl_energy.data.series import SiteSeries, load_series
from fl_energy.data.sites import Site
from fl_energy.federation.messages import Content, Task
from fl_energy.federation.paths import RunPaths


@dataclass(frozen=True)
class ClientSettings:
    """A client's own side of a run. No message can change it."""

    name: str
    sites: list[Site]
    paths: RunPaths
    may_pool: bool


class Participant:
    """Keeps its sites' windows between messages. All else that must last is on disk."""

    def __init__(self, settings: ClientSettings) -> None:
        self.settings = settings
        self._series: tuple[Preparation, dict[str, SiteSeries]] | None = None
        self._prepared: tuple[Preparation, Layout, dict[str, PreparedSite]] | None = None

    def series(self, preparation: Preparation) -> dict[str, SiteSeries]:
        if self._series is None or self._series[0] != preparation:
            self._series = (preparation, {site.name: load_series(site, preparation) for site in self.settings.sites})
        return self._series[1]

    def prepared(self, preparation: Preparation, layout: Layout) -> dict[str, PreparedSite]:
        if self._prepared is None or self._prepared[:2] != (preparation, layout):
            sites = {name: prepare_site(one, layout, preparation) for name, one in self.series(preparation).items()}
            self._prepared = preparation, layout, sites
        return self._prepared[2]

    def take_on(self, request: Content) -> tuple[Task, dict[str, PreparedSite]]:
        task = Task.model_validate(request.facts["task"])
        return task, self.prepared(task.preparation, task.layout)


Action = Callable[[Participant, Content], Content]

ACTIONS: dict[str, Action] = {}


def client_action(message_type: str) -> Callable[[Action], Action]:
    """Register how clients answer a message type, so that a scheme's two halves can share one file."""

    def register(action: Action) -> Action:
        if ACTIONS.setdefault(message_type, action) is not action:
            raise ValueError(f"Two client actions answer {message_type!r}")
        return action

    return register
