"""A site's own verdict on an update."""

from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.evaluation.site_scoring import Scoring
from fl_energy.forecasting.predictors import stored_predictor
from fl_energy.runs.record import SiteUpdate
from fl_energy.runs.stored_models import ModelStore, save_weights
from fl_energy.storage import copy_file
from fl_energy.training.task import BEFORE


def judge_update(store: ModelStore, label: str, site: PreparedSite, client: str, new: float) -> SiteUpdate:
    """`new` is the first fit's nRMSE on the test period. Unless the last fit beats the old model, that stays."""
    features, origins, name, paths = site.features, site.test.origins, site.features.series.site.name, store.paths
    if not paths.inherited_profile(name).exists():
        return SiteUpdate(old=None, new=new, kept_old=False)
    before, last = store.fitted(label, BEFORE), store.fitted(label)
    if last.task.method.is_trained and not last.personal:
        # A verdict from before a resume must not stand in for the shared model.
        paths.personal_model(label, name).unlink(missing_ok=True)
    forecasts = [stored_predictor(fitted, features, store, client).predict(origins) for fitted in (before, last)]
    old, final = (Scoring(features, origins, one).overall["nrmse"] for one in forecasts)
    # An ensemble's members have each had their verdict.
    keeps_old = old <= final and last.task.method.is_trained
    if keeps_old:
        save_weights(paths.personal_model(label, name), before.weights_for(paths, name, client))
        copy_file(paths.of_fit(BEFORE).calibration(label, name), paths.calibration(label, name))
    return SiteUpdate(old=old, new=new, kept_old=keeps_old)
