"""The models and scalers that an update goes on from, copied into its folder."""

from dataclasses import dataclass, replace

from fl_energy.data.windows.schedule import Schedule
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, load_weights, save_profile, save_weights
from fl_energy.storage import copy_file
from fl_energy.training.task import BEFORE
from fl_energy.workflows.fresh.saved_models import SavedModels


@dataclass(frozen=True)
class Handover:
    old: SavedModels
    new: RunPaths
    labels: list[str]

    def of_profiles(self, sites: list[str]) -> None:
        for site in sites:
            save_profile(self.new.inherited_profile(site), site, self.old.profile(site))
            copy_file(self.old.paths.usual_days(site), self.new.usual_days(site))

    def of_models(self, schedule: Schedule, sites: list[str]) -> None:
        old, before = self.old.paths, self.new.of_fit(BEFORE)
        for label in self.labels:
            fitted = self.old.store.fitted(label)
            # A remote client only forecasts with these, and may lack the earlier fits.
            task = self.old.store.task_as_asked(label) if self.old.run else fitted.task
            asked = task.but(schedule=schedule, fit=BEFORE)
            shared = load_weights(old.shared_model(label)) if old.shared_model(label).exists() else {}
            replace(fitted, task=asked).save(self.new, shared)
            for site in sites:
                self._copy(label, site, before)

    def of_resting(self, sites: list[str]) -> None:
        """They forecast as they did."""
        for site in sites:
            save_profile(self.new.profile(site), site, self.old.profile(site))
            copy_file(self.old.paths.usual_days(site), self.new.usual_days(site))
            self.new.inherited_profile(site).unlink(missing_ok=True)
            for label in self.labels:
                self._copy(label, site, self.new)
                fitted: FittedMethod = self.old.store.fitted(label)
                if fitted.task.method.is_trained:
                    weights = fitted.weights_for(self.old.paths, site, self.old.client_of[site])
                    save_weights(self.new.personal_model(label, site), weights)

    def _copy(self, label: str, site: str, to: RunPaths) -> None:
        copy_file(self.old.paths.personal_model(label, site), to.personal_model(label, site))
        copy_file(self.old.paths.calibration(label, site), to.calibration(label, site))
