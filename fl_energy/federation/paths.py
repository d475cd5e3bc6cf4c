"""Where models, checkpoints and each site's predictions lie within a run folder."""

from dataclasses import dataclass
from pathlib import Path

from fl_energy.storage import safe_name


@dataclass(frozen=True)
class RunPaths:
    root: Path

    def profile(self, site: str) -> Path:
        return self.root / "models" / "sites" / f"{safe_name(site)}.json"

    def calibration(self, label: str, site: str) -> Path:
        return self.root / "models" / "sites" / f"{safe_name(site)}.{safe_name(label)}.json"

    def model_folder(self, label: str) -> Path:
        return self.root / "models" / safe_name(label)

    def model_card(self, label: str) -> Path:
        return self.model_folder(label) / "model.json"

    def shared_model(self, label: str) -> Path:
        return self.model_folder(label) / "shared.safetensors"

    def personal_model(self, label: str, site: str) -> Path:
        return self.model_folder(label) / f"{safe_name(site)}.safetensors"

    def checkpoints(self, label: str) -> Path:
        return self.root / "checkpoints" / safe_name(label)

    def server_checkpoint(self, label: str) -> Path:
        return self.checkpoints(label) / "server.safetensors"

    def site_checkpoint(self, label: str, site: str, epoch: int) -> Path:
        # Two slots, so that an epoch which the server never heard of can be played again from the one before.
        return self.checkpoints(label) / f"{safe_name(site)}.{epoch % 2}.safetensors"

    def client_checkpoint(self, label: str, client: str, number: int) -> Path:
        return self.checkpoints(label) / f"{safe_name(client)}.client.{number % 2}.safetensors"

    @property
    def prediction_parts(self) -> Path:
        return self.root / "checkpoints" / "predictions"

    def site_predictions(self, label: str, site: str) -> Path:
        return self.prediction_parts / safe_name(label) / f"{safe_name(site)}.parquet"
