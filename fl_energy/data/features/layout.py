"""The inputs that all sites of a run share."""

import hashlib

import numpy as np
from pydantic import Field

from fl_energy.config.values import CalendarTerm, Section
from fl_energy.data.features.history import HISTORY_WIDTH
from fl_energy.data.features.neighbour_means import COLUMNS_A_MEAN

HISTORY = "earlier days and weeks"
SITE = "the site"
PUBLIC = "other sites' weather"
NEIGHBOURS = "the neighbours' mean"
PRETRAINED = "the pretrained forecast"


class PretrainedModel(Section):
    # On the Hugging Face Hub, with its commit there; or a folder.
    name: str
    revision: str | None = Field(pattern=r"^[0-9a-f]{40}$")
    # Of its config.json followed by its model.safetensors.
    sha256: str
    longest_context: int
    takes_covariates: bool

    def __str__(self) -> str:
        return f"{self.name} ({f'revision {self.revision[:12]}, ' if self.revision else ''}SHA-256 {self.sha256[:12]})"


class PretrainedInputs(Section):
    model: PretrainedModel
    # The steps that it sees up to the newest reading, and those that it forecasts after that.
    context: int
    reach: int
    covariates: list[str]
    # The most that train at a site, and the most that validate.
    origins: int
    # Of its forecast among the other models' inputs. With none, they do not start from it.
    columns: int


class Layout(Section):
    """The inputs of every model in a run. A default is how it was before that key existed."""

    step_seconds: float
    past_only: list[str]
    known_ahead: list[str]
    # Covariates that enter as a sine and a cosine.
    angles: list[str]
    calendar: list[CalendarTerm]
    holidays: str | None
    solar: bool
    # Each origin has inputs of its own, and not a view of one row per step.
    by_origin: bool = False
    # The steps of the longest day, where days are delivered.
    horizon: int | None = None
    # What follows from the columns known ahead.
    derived: list[str] = []
    # The radiation columns whose clear sky is taken from the training period.
    enveloped: list[str] = []
    # The weather inputs that count in the steps around a lead too.
    key_weather: list[str] = Field(default=[], alias="telling")
    # The sites whose public columns all may see, and what each gives.
    public_sources: list[str] = []
    public_inputs: list[str] = []
    history: bool = False
    # How many of a window's leads train the trees; None for all.
    tree_leads: int | None = 4
    # Digests of the sites' names, where a model is told which site it is at.
    sites: list[str] = []
    # How many of the neighbours' means a model sees.
    neighbours: int = 0
    pretrained: PretrainedInputs | None = None

    @property
    def pretrained_model(self) -> PretrainedModel | None:
        return self.pretrained.model if self.pretrained else None

    @property
    def pretrained_width(self) -> int:
        return self.pretrained.columns if self.pretrained else 0

    @property
    def weather(self) -> list[str]:
        public = [public_name(source, name) for source in self.public_sources for name in self.public_inputs]
        return self.known_ahead + self.derived + public

    @property
    def weather_width(self) -> int:
        return self._width(self.weather)

    @property
    def ahead_width(self) -> int:
        return sum(width for _, width in self._ahead_groups())

    @property
    def past_width(self) -> int:
        return 1 + self._width(self.past_only) + COLUMNS_A_MEAN * self.neighbours + self.ahead_width

    def input_groups(self) -> dict[str, list[int]]:
        """The columns of a window that belong together, by a name for people."""
        past = [("the target's past", 1), *((name, self._width([name])) for name in self.past_only)]
        past.append((NEIGHBOURS, COLUMNS_A_MEAN * self.neighbours))
        # Within a site, its number never varies.
        return {name: columns for name, columns in _columns_of(past + self._ahead_groups()).items() if name != SITE}

    def ahead_columns(self, names: list[str]) -> tuple[int, ...]:
        """The places of these groups among the columns known ahead."""
        groups = _columns_of(self._ahead_groups())
        return tuple(column for name in names for column in groups.get(name, ()))

    def site_number(self, name: str) -> int:
        """From 1. A newcomer has 0."""
        digest = site_digest(name)
        return self.sites.index(digest) + 1 if digest in self.sites else 0

    def _ahead_groups(self) -> list[tuple[str, int]]:
        return [
            *((name, self._width([name])) for name in self.known_ahead + self.derived),
            (PUBLIC, len(self.public_sources) * len(self.public_inputs)),
            (HISTORY, HISTORY_WIDTH * self.history),
            (PRETRAINED, self.pretrained_width),
            (SITE, int(bool(self.sites))),
            *((f"calendar: {term}", 2) for term in self.calendar),
            ("holidays", int(bool(self.holidays))),
            ("the sun", 3 * self.solar),
        ]

    def _width(self, covariates: list[str]) -> int:
        return sum(2 if name in self.angles else 1 for name in covariates)


def public_name(source: str, name: str) -> str:
    return f"{name} of {source}"


def site_digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:10]


def _columns_of(widths: list[tuple[str, int]]) -> dict[str, list[int]]:
    ends = np.cumsum([width for _, width in widths])
    return {name: list(range(end - width, end)) for (name, width), end in zip(widths, ends, strict=True) if width}
