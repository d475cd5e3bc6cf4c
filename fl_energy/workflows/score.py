"""How a run's model, or the forecasts that were issued, did on the readings since."""

from datetime import datetime
from pathlib import Path

from fl_energy.config.plugins import PluginFiles, load_plugin_files
from fl_energy.data.sites.frames import DataSource
from fl_energy.errors import InputError
from fl_energy.evaluation.scorecard import Score as Score
from fl_energy.forecasting.origins import parse_moment
from fl_energy.reporting.score_display import require_free, write_score
from fl_energy.workflows.fresh.fresh_total import FreshTotal, summing_files
from fl_energy.workflows.fresh.issued import Forecasts
from fl_energy.workflows.fresh.replay import ISSUED, Replay
from fl_energy.workflows.fresh.site_files import opened_files
from fl_energy.workflows.fresh.whereabouts import Sources
from fl_energy.workflows.opened_run import Run


def score(
    run: Run | str | Path,
    data: DataSource | None = None,
    method: str | None = None,
    *,
    forecasts: Forecasts | None = None,
    weather: DataSource | None = None,
    plugins: PluginFiles = (),
    since: str | datetime | None = None,
    out: str | Path | None = None,
    issued: bool = False,
    federation: str | Path | None = None,
    address: str | None = None,
) -> Score:
    """Replay a method on the readings since the run, or score the `forecasts` that were issued, beside the baselines.

    With `out`, also write the page and the tables to that folder, or the page alone to that .html file. Without `data`,
    the run's remote sites score themselves: with `issued`, by the forecasts that they have kept.
    """
    sources = Sources.of(run, data, weather, plugins, federation, address)
    models, place = sources.models, None if out is None else Path(out).expanduser()
    if place:
        require_free(place)
    if forecasts is not None and weather is not None:
        raise InputError("Forecasts that were issued have had their weather. Drop --weather, or --forecasts.")
    load_plugin_files(sources.plugins)
    moment = None if since is None else parse_moment(since, "--since")
    of_total = list[str]()
    if sources.data is None:
        # Flower takes a second to import.
        from fl_energy.workflows.remote.far_scores import score_at_sites
        from fl_energy.workflows.remote.far_total import issued_totals, summing_at_sites

        if forecasts is not None:
            raise InputError("Sites on their own machines keep their forecasts. Give --issued in place of --forecasts.")
        label, (opened, settings, parcel) = ISSUED if issued else models.finished_label(method), sources.far()
        result = score_at_sites(opened, settings, label, method, moment, parcel)
        if models.has_total:
            total = FreshTotal(models, summing_at_sites(opened, settings, parcel, of_total), of_total)
            kept = issued_totals(opened, method) if issued else None
            result = total.added_to(result, models.finished_label(method), moment, kept)
    elif issued:
        raise InputError("--issued is for a coordinator. Here, name the forecasts' files with --forecasts.")
    else:
        replay = Replay(models, models.label_of(method) if forecasts is None else ISSUED, moment)
        with opened_files(models, sources.data, sources.weather) as files:
            sites = replay.of(files, forecasts, method)
            if not sites:
                why = " ".join(replay.notes[-2:])
                raise InputError(f"Nothing can be scored. {why} Give newer readings, or another --since.")
            result = Score.of(str(models.paths.root), replay.label, sites, replay.levels, replay.notes)
            if models.has_total:
                given = None if replay.issued is None else replay.issued.assign(method=ISSUED)
                total = FreshTotal(models, summing_files(models, files, given, of_total), of_total)
                result = total.added_to(result, replay.label, moment, replay.issued)
    if place:
        write_score(place, result)
    return result
