"""A site with too few days for any period keeps all that `forecast` needs to give it the pretrained forecast."""

from fl_energy.config.data_settings import Preparation
from fl_energy.config.experiment import AS_PRETRAINED, Method
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import fit_profile
from fl_energy.data.features.site_features import sun_over
from fl_energy.data.quality.screening import without_spikes
from fl_energy.data.quality.site_warnings import on_faults
from fl_energy.data.windows.schedule import Schedule
from fl_energy.data.windows.young import require_signs_of_life
from fl_energy.federation.client.participant import Participant
from fl_energy.federation.policy.reading import check_layout
from fl_energy.models.baselines.climatology import fit_climatology
from fl_energy.models.baselines.usual_day import stored_levels
from fl_energy.runs.record import SiteRecord
from fl_energy.runs.stored_models import FittedMethod, save_profile, save_weights, stored_public
from fl_energy.training.task import Task


def prepare_young_site(
    participant: Participant, name: str, preparation: Preparation, layout: Layout, schedule: Schedule, fingerprint: str
) -> tuple[SiteRecord, list[str]]:
    """With its warnings."""
    read, paths = participant.cache.series(name, preparation), participant.paths
    series = without_spikes(read, preparation.data.kind)
    if participant.gate:
        check_layout(participant.gate.permissions, layout, series)
    require_signs_of_life(series)
    # A few days say nothing of a level.
    steady = preparation.but(features=preparation.features.but(level=False))
    public = stored_public(paths, layout, preparation)
    profile = fit_profile(series, range(series.length), layout, steady, sun_over(series, preparation), public)
    save_profile(paths.profile(name), name, profile)
    levels, kind = stored_levels(preparation.quantiles), preparation.data.kind
    save_weights(paths.usual_days(name), {"table": fit_climatology(series, series.measured, levels, kind)})
    # Its client may be asked nothing more. Commands read a site's files as they would for persistence.
    for method in (AS_PRETRAINED, Method(label="persistence", model="persistence")):
        if not paths.model_file(method.label).exists():
            last = len(schedule.refits)
            task = Task(preparation=preparation, layout=layout, schedule=schedule, method=method, seed=0, fit=last)
            FittedMethod(task).save(paths, {})
    record = SiteRecord(
        periods={"all": [series.times[0].isoformat(), series.last_stamp.isoformat()]},
        windows={},
        read_as=[],
        counts={},
        normalised_by="capacity" if series.site.capacity else "training maximum",
        client=participant.settings.name,
        remote=participant.settings.remote,
        fingerprint=fingerprint,
        target=series.target_name,
        zone=series.zone,
        stamps=series.findings.convention,
    )
    return record, on_faults(series)
