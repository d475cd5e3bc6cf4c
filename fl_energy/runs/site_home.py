"""What a remote client keeps at fixed paths: its current run, its forecasts and its latest score."""

import shutil
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Self

from pydantic import model_validator

from fl_energy.config.values import Section
from fl_energy.errors import InputError, broken_file, listing
from fl_energy.storage import read_json, write_json

NODE = "node.json"


class NodeSettings(Section):
    data: Path
    weather: Path | None = None
    # The node fetches its weather itself, from this day on.
    weather_from: date | None = None
    weather_url: str | None = None
    # Files, and names of installed entry points.
    plugins: list[str] = []

    @model_validator(mode="after")
    def _has_a_folder_to_fill(self) -> Self:
        if self.weather_from and not self.weather:
            raise ValueError("weather_from needs a folder in weather")
        return self


@dataclass(frozen=True)
class SiteHome:
    root: Path

    @property
    def current(self) -> Path:
        """A link to the client's folder of the run that is in use."""
        return self.root / "current"

    @property
    def forecasts(self) -> tuple[Path, Path]:
        return self.root / "forecast.csv", self.root / "forecast.json"

    @property
    def warnings(self) -> Path:
        return self.root / "forecast.txt"

    @property
    def issued(self) -> Path:
        return self.root / "issued"

    @property
    def score(self) -> Path:
        return self.root / "score"

    @property
    def last_order(self) -> Path:
        """How the coordinator last asked for a forecast."""
        return self.root / "asked.json"

    @property
    def private_key(self) -> Path:
        return self.root / "node.key"

    @property
    def is_of_a_node(self) -> bool:
        return (self.root / NODE).is_file()

    def node_settings(self) -> NodeSettings:
        if not self.is_of_a_node:
            raise InputError(f"{self.root} is no node's home: it has no {NODE}. Make one with `fl-energy node init`.")
        try:
            return NodeSettings.model_validate(read_json(self.root / NODE))
        except ValueError:
            raise broken_file(
                self.root / NODE, f"may hold only {listing(NodeSettings.model_fields)}, and weather_from needs weather"
            ) from None

    def save_node_settings(self, settings: NodeSettings) -> None:
        write_json(self.root / NODE, settings.model_dump(mode="json"))

    def current_run(self) -> Path | None:
        return self.current.resolve() if self.current.is_dir() else None

    def make_current(self, folder: Path) -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        link = self.root / ".current.partial"
        link.unlink(missing_ok=True)
        # Relative where it can be, so that the home may move.
        link.symlink_to(folder.relative_to(self.root) if folder.is_relative_to(self.root) else folder)
        link.replace(self.current)

    @property
    def copies(self) -> Path:
        """Of the readings, for the runs that are under way."""
        return self.root / "readings-in-use"

    def drop_copies(self, keep: int) -> None:
        """All but those that were used last."""
        for folder in sorted(self.copies.glob("*"), key=lambda one: -one.stat().st_mtime)[keep:]:
            shutil.rmtree(folder, ignore_errors=True)
