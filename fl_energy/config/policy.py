"""What the owner of a site allows."""

import os
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, model_validator

from fl_energy.config.data_settings import FileFormat
from fl_energy.config.federation_settings import PrivacyMode
from fl_energy.config.loading import checked, read_yaml
from fl_energy.config.values import Names, Section, as_list
from fl_energy.errors import InputError

POLICY = "policy.yaml"
POLICY_VARIABLE = "FL_ENERGY_POLICY"

# Those in which no clean update leaves, and all of a site's readings are protected.
_DISTRUSTING_MODES: list[PrivacyMode] = ["client-gaussian", "client-laplace", "gan"]


class Policy(Section):
    format: FileFormat = FileFormat()
    weather_format: FileFormat = FileFormat()
    columns: Names | None = None
    start: date | None = None
    end: date | None = None
    schemes: Names | None = None
    plugins: Names | None = None
    pretrained: Names = []
    modes: Annotated[list[PrivacyMode], BeforeValidator(as_list)] | None = None
    least_noise: PositiveFloat | None = None
    largest_epsilon: PositiveFloat | None = None
    budget: PositiveFloat | None = None
    delta: Annotated[float, Field(gt=0, lt=1)] = 1e-5
    secure: bool = False
    smallest_group: Annotated[int, Field(ge=2)] | None = None
    regroup: bool = False
    fewest_rows: PositiveInt | None = None
    diagnostics: bool = True
    coarse_scores: bool = False
    forecasts: bool = False

    @model_validator(mode="before")
    @classmethod
    def _no_rule_is_blank(cls, content: Any) -> Any:
        if blank := [key for key, value in content.items() if value is None or value == ""]:
            raise ValueError(f"{blank[0]} has no value, and would allow everything; give one, or remove the line")
        return content

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.start and self.end and self.end < self.start:
            raise ValueError("end is before start")
        if "gan-published" in (self.modes or ()):
            raise ValueError("gan-published has no guarantee, so modes cannot have it")
        return self

    @property
    def privacy_rule(self) -> str | None:
        """The first that asks for noise."""
        rules = ("least_noise", "largest_epsilon", "budget", "modes")
        return next((rule for rule in rules if getattr(self, rule) is not None), None)

    @property
    def secure_rule(self) -> str | None:
        """The first that asks for secure sums."""
        return "secure" if self.secure else "smallest_group" if self.smallest_group else None

    @property
    def allowed_modes(self) -> list[PrivacyMode]:
        if self.modes is not None:
            return self.modes
        return [*_DISTRUSTING_MODES, "site"] if self.secure_rule else _DISTRUSTING_MODES


def policy_file(named: str | Path | None, home: Path) -> Path | None:
    """The one that is named, or else the one in the machine's home. A name that is nearly right is an error."""
    if given := named or os.environ.get(POLICY_VARIABLE):
        return Path(given).expanduser()
    if os.path.lexists(home / POLICY):
        return home / POLICY
    names = {file.name.lower(): file for file in home.iterdir()} if home.is_dir() else {}
    if near := get_close_matches(POLICY, names, cutoff=0.7) or [name for name in names if name.startswith("polic")]:
        raise InputError(f"{names[near[0]]} looks like a policy, and would not be read. Name it {POLICY}, or move it.")
    return None


def load_policy(file: Path | None) -> Policy:
    return checked(Policy, read_yaml(file), {}, f"{file}: ") if file else Policy()
