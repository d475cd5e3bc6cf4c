"""Where models, checkpoints and each site's predictions lie within a run folder."""

import os
from dataclasses import dataclass
from pathlib import Path

from fl_energy.errors import InputError
from fl_energy.storage import safe_name

_FOLDER_BEFORE = "before"


def machine_home() -> Path:
    """Where a cluster's machine keeps what stays on it."""
    return Path(os.environ.get("FL_ENERGY_HOME") or "~/.fl-energy").expanduser()


@dataclass(frozen=True)
class RunPaths:
    root: Path
    # Of a rolling backtest or an update, a fit before the last. Its models and checkpoints have folders of their own.
    fit: int | None = None

    @classmethod
    def of_remote_client(cls, run_id: str, client: str) -> "RunPaths":
        """Relative to the machine's home."""
        if not run_id.isalnum():
            raise InputError(f"The server calls its run {run_id!r}, which is no run's id. Use fl_energy's ServerApp.")
        return cls(Path("runs") / run_id / safe_name(client))

    def of_fit(self, fit: int | None) -> "RunPaths":
        return RunPaths(self.root, fit)

    @property
    def public_weather(self) -> Path:
        return self.root / "models" / "sites" / "public.safetensors"

    def profile(self, site: str) -> Path:
        return self.root / "models" / "sites" / f"{safe_name(site)}.json"

    def usual_days(self, site: str) -> Path:
        return self.root / "models" / "sites" / f"{safe_name(site)}.usual.safetensors"

    def neighbours(self, site: str) -> Path:
        return self.root / "models" / "sites" / f"{safe_name(site)}.neighbours.safetensors"

    @property
    def regions(self) -> Path:
        return self.root / "models" / "neighbours.json"

    def inherited_profile(self, site: str) -> Path:
        """Of an update: the profile from the run that it goes on from."""
        return self.profile(site).parent / _FOLDER_BEFORE / self.profile(site).name

    def calibration(self, label: str, site: str) -> Path:
        return self._within(self.root / "models" / "sites") / f"{safe_name(site)}.{safe_name(label)}.json"

    def model_folder(self, label: str) -> Path:
        return self._within(self.root / "models" / safe_name(label))

    def model_file(self, label: str) -> Path:
        return self.model_folder(label) / "model.json"

    def shared_model(self, label: str) -> Path:
        return self.model_folder(label) / "shared.safetensors"

    def personal_model(self, label: str, site: str) -> Path:
        return self.model_folder(label) / f"{safe_name(site)}.safetensors"

    @property
    def all_checkpoints(self) -> Path:
        return self.root / "checkpoints"

    @property
    def pretrained_forecasts(self) -> Path:
        return self.all_checkpoints / "pretrained"

    def checkpoints(self, label: str) -> Path:
        return self._within(self.all_checkpoints / safe_name(label))

    def held_weights(self, label: str) -> Path:
        return self.checkpoints(label) / "held"

    def server_checkpoint(self, label: str) -> Path:
        return self.checkpoints(label) / "server.safetensors"

    def site_checkpoint(self, label: str, site: str, slot: int) -> Path:
        return self.checkpoints(label) / f"{safe_name(site)}.{slot}.safetensors"

    def last_release(self, label: str, client: str) -> Path:
        return self.checkpoints(label) / f"{safe_name(client)}.release.safetensors"

    def neighbour_terms(self, client: str) -> Path:
        return self.all_checkpoints / "sums" / f"{safe_name(client)}.terms.safetensors"

    def sum_secrets(self, client: str) -> Path:
        return self.all_checkpoints / "sums" / f"{safe_name(client)}.safetensors"

    @property
    def site_record(self) -> Path:
        """What a remote client's folder has in place of run.json."""
        return self.root / "site.json"

    @property
    def handover(self) -> Path:
        """In a remote client's folder of an update: the run before, the layout, and the sites that take part."""
        return self.root / "update.json"

    def client_checkpoint(self, label: str, client: str, number: int) -> Path:
        return self.checkpoints(label) / f"{safe_name(client)}.client.{number % 2}.safetensors"

    def site_predictions(self, label: str, site: str) -> Path:
        return self.all_checkpoints / "predictions" / safe_name(label) / f"{safe_name(site)}.parquet"

    def exact_scores(self, label: str, site: str) -> Path:
        return self.site_predictions(label, site).with_suffix(".safetensors")

    def total_forecasts(self, label: str, site: str) -> Path:
        """Of the validation and test periods, whether measured or not."""
        return self.site_predictions(label, site).with_suffix(".all.parquet")

    def total_readings(self, site: str) -> Path:
        return self.all_checkpoints / "total" / f"{safe_name(site)}.parquet"

    def total_terms(self, client: str) -> Path:
        return self.all_checkpoints / "total" / f"{safe_name(client)}.safetensors"

    @property
    def total_sums(self) -> Path:
        return self.root / "total" / "sums.parquet"

    @property
    def total_before(self) -> Path:
        """Of an update: the sums of the run that it goes on from."""
        return self.root / "total" / "before.parquet"

    @property
    def total_since(self) -> Path:
        """At a coordinator: the sums since the run."""
        return self.root / "total" / "since.parquet"

    @property
    def total_issued(self) -> Path:
        return self.root / "total" / "issued.parquet"

    @property
    def total_morning(self) -> Path:
        """At a remote client: its last forecast."""
        return self.root / "total" / "morning.parquet"

    @property
    def total_given(self) -> Path:
        """At a remote client: its forecasts as they went into sums."""
        return self.root / "total" / "given.parquet"

    def _within(self, folder: Path) -> Path:
        if self.fit is None:
            return folder
        return folder / (_FOLDER_BEFORE if self.fit < 0 else f"fit-{self.fit}")
