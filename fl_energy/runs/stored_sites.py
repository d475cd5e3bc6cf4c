"""A stored run's sites, prepared again from the same readings."""

from collections.abc import Iterable
from pathlib import Path

from fl_energy.data.series.site_series import load_series
from fl_energy.data.sites.discovery import find_sites
from fl_energy.data.windows.prepared import PreparedSite, prepare_site
from fl_energy.errors import InputError
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import stored_public, stored_tick
from fl_energy.runs.stored_neighbours import with_stored_mean
from fl_energy.runs.stored_run import StoredRun


def prepared_again(
    run: StoredRun, names: Iterable[str], data: str | Path | None, weather: str | Path | None = None
) -> dict[str, PreparedSite]:
    """`data` and `weather` say where the files now lie."""
    if run.stored.updated:
        raise InputError(
            f"{run.path} is an update, whose models have learnt every period. Ask the run that it came from."
        )
    settings = run.config.with_data(
        path=Path(data).expanduser() if data else run.data_path(),
        weather=Path(weather).expanduser() if weather else run.config.data.weather,
    )
    paths, layout, prepared = RunPaths(run.path), run.stored.layout, {}
    assert layout is not None
    for name in (names := list(names)):
        run.require_site(name)
    clients = {name: client for client, held in settings.data.clients.items() for name in held}
    sites = {site.name: site.but(client=clients.get(site.name, site.client)) for site in find_sites(settings.data)}
    public = stored_public(paths, layout, settings)
    for name in names:
        series = (
            load_series(sites[name], settings.preparation(), tick=stored_tick(paths, name)) if name in sites else None
        )
        if series is None or series.fingerprint() != run.stored.sites[name].fingerprint:
            raise InputError(
                f"{settings.data.path} does not hold the readings of {name!r} that the run had, or its weather or its "
                "row in sites.csv has changed. Restore them, or say where they now lie."
            )
        series = with_stored_mean(series, layout, paths)
        prepared[name] = prepare_site(series, layout, settings.preparation(), run.stored.schedule, public)
    return prepared
