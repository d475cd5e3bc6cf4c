"""A client: the sites it holds, and the actions it performs on request."""

from collections.abc import Callable
from dataclasses import dataclass

from fl_energy.config import Preparation
from fl_energy.data.catalog import Site
from fl_energy.data.layout import Layout
from fl_energy.data.prepared import PreparedSite, prepare_site
from fl_energy.data.series import SiteSeries, load_series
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
        self.sites = {site.name: site for site in settings.sites}
        self._series: dict[str, tuple[Preparation, SiteSeries]] = {}
        self._prepared: dict[str, tuple[Preparation, Layout, PreparedSite]] = {}

    def series(self, name: str, preparation: Preparation) -> SiteSeries:
        # A study varies these, and none of them bears on reading.
        split = preparation.split.model_copy(update={"fold": None})
        preparation = preparation.model_copy(update={"window": 1, "quantiles": [], "split": split})
        if self._series.get(name, ())[:1] != (preparation,):
            self._series[name] = preparation, load_series(self.sites[name], preparation)
        return self._series[name][1]

    def prepared(self, name: str, preparation: Preparation, layout: Layout) -> PreparedSite:
        if self._prepared.get(name, ())[:2] != (preparation, layout):
            self._prepared[name] = (
                preparation,
                layout,
                prepare_site(self.series(name, preparation), layout, preparation),
            )
        return self._prepared[name][2]

    def take_on(self, request: Content) -> tuple[Task, dict[str, PreparedSite]]:
        task = Task.model_validate(request.facts["task"])
        return task, {name: self.prepared(name, task.preparation, task.layout) for name in self.sites}


Action = Callable[[Participant, Content], Content]

ACTIONS: dict[str, Action] = {}


def client_action(message_type: str) -> Callable[[Action], Action]:
    """Register how clients answer a message type, so that a scheme's two halves can share one file."""

    def register(action: Action) -> Action:
        if ACTIONS.setdefault(message_type, action) is not action:
            raise ValueError(f"Two client actions answer {message_type!r}")
        return action

    return register
