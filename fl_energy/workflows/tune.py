"""Running a study: from its file to a winner that is tested once."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import optuna
import pandas as pd
import yaml

from fl_energy.config.experiment import Experiment
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.config.loading import load_experiment
from fl_energy.config.plugin_parcel import Parcel
from fl_energy.data.sites.discovery import check_flags_against_catalog, chosen_sites
from fl_energy.errors import InputError
from fl_energy.federation.server.method_checks import check_privacy_is_used, unprotected_warnings
from fl_energy.reporting.formats import printable
from fl_energy.reporting.progress_lines import Heartbeat
from fl_energy.reporting.verdicts.sentences import split_warnings
from fl_energy.runs.csv_files import write_csv
from fl_energy.runs.folder_claim import folder_name, new_folder, sole_writer
from fl_energy.runs.observer import Survey
from fl_energy.runs.stored_run import REPORT
from fl_energy.runtime import flower_quiet
from fl_energy.runtime.embedded_ray import ray_at
from fl_energy.runtime.tune_trials import WorkerRecipe, run_trials
from fl_energy.search import study_folder
from fl_energy.search.privacy_cost import privacy_cost
from fl_energy.search.space import Space
from fl_energy.search.study_page import write_study_page
from fl_energy.search.study_settings import StudySettings, StudySource, load_study
from fl_energy.search.trial_scheduler import TrialScheduler
from fl_energy.search.winner import choose_winner
from fl_energy.storage import write_text
from fl_energy.tracking.trackers import Outcome, Trackers
from fl_energy.training.networks.devices import require_gpu, wants_gpu
from fl_energy.workflows.opened_run import Run, holds_run
from fl_energy.workflows.readiness import SIMULATED_DATA, completed, plugins_of, with_plugins, with_simulated_fleet
from fl_energy.workflows.run import resume, start
from fl_energy.workflows.trial_worker import TrialWorker

_PRETRAINED_FORECASTS = "pretrained"


@dataclass(frozen=True)
class Study:
    path: Path
    trials: pd.DataFrame
    best: Experiment
    best_run: Run
    # None where the base experiment is best.
    best_trial: int | None = None


def tune(
    study: StudySource,
    overrides: Mapping[str, Any] | None = None,
    *,
    federation: str | Path | None = None,
    quiet: bool = False,
) -> Study:
    """Run a study, or go on with it if its folder exists. `overrides` maps dotted keys to values."""
    among = {"experiment.cluster.hub": federation} if federation else {}
    settings, given = load_study(study, {**(overrides or {}), **among})
    settings = settings.model_copy(update={"name": settings.name or "study"})
    path = (settings.out or Path("studies") / folder_name(str(settings.name))).expanduser().resolve()
    if given.cluster.hub and settings.address:
        raise InputError("With --federation, the admitted nodes are the clients. Drop --address.")
    given, study_id = completed(given).but(name=settings.name, out=None), study_folder.id_for(path)
    if address := settings.address or given.cluster.address:
        given = given.at_address(address).but(runtime="ray")
    given = study_folder.with_stored_settings(path, with_plugins(given, whole=False))
    space = Space.of(settings.space, given)
    variants = [given, *space.tried]
    check_privacy_is_used(variants)
    # A stored study goes on with the settings that it began with.
    if not (path / study_folder.RECORD).exists():
        for one in space.tried if "data.weather" in settings.space else [given]:
            check_flags_against_catalog(one.data)
    if not (address or given.cluster.hub or settings.resources.gpus) and wants_gpu(given.trained_methods()[0]):
        require_gpu(given.training.accelerator)
    if settings.searcher == "grid":
        space.grid(settings.seed)
    parcel = Parcel.of(plugin for one in variants for plugin in plugins_of(one))

    def say(text: str) -> None:
        if not quiet:
            print(printable(text), flush=True)

    with (
        sole_writer(path) if (path / study_folder.RECORD).exists() else new_folder(path, keep_if=study_folder.RECORD),
        _optuna_quiet(),
        study_folder.explaining_a_full_storage(),
        ray_at(address) if address else nullcontext(),
    ):
        base = with_simulated_fleet(given, path / SIMULATED_DATA) if given.data.simulate else given
        base = _keeping_forecasts(base, path) if any(one.zero_shot() for one in variants) else base
        # Here, so that a fault in the data or in a plug-in is told once and not by every trial.
        with closing(TrialWorker(parcel, study_id)) as worker, worker.with_causes():
            (_, survey), (_, vetted) = worker.survey(base, study_folder.fingerprints_in(path)), worker.vetted(base)
        unprotected = list(dict.fromkeys(text for one in variants for text in unprotected_warnings(one)))
        for warning in vetted.warnings + unprotected + split_warnings(survey.sites, [vetted.task.method.scheme]):
            say(f"Warning: {warning}")
        folder = study_folder.StudyFolder(path, settings, _identity(settings, base, survey), study_id)
        folder.require_same_plugin(vetted.task)
        with closing(Trackers(base.tracking, path, str(settings.name), folder.record["id"])) as runs:
            scheduler = TrialScheduler(settings, base, space, folder, runs, say)
            try:
                with nullcontext() if sys.stdout.isatty() else Heartbeat(say, scheduler.state):
                    if base.cluster.hub and scheduler.has_work():
                        with closing(TrialWorker(parcel, study_id)) as worker, flower_quiet():
                            _run_in_turn(scheduler, worker)
                    elif scheduler.has_work():
                        cluster = base.cluster.but(**settings.resources.model_dump())
                        run_trials(scheduler, WorkerRecipe(TrialWorker, parcel), cluster)
            finally:
                if folder.study.trials:
                    write_csv(path / study_folder.TRIALS, folder.trials_table())
            return _conclude(settings, given, space, folder, runs, say)


def _run_in_turn(scheduler: TrialScheduler, worker: TrialWorker) -> None:
    """A node answers one message at a time, so trials side by side would gain nothing."""
    for key in map(str, count()):
        if (description := scheduler.next_trial(key)) is None:
            return
        all(scheduler.on_report(key, report) for report in worker(description))


def _keeping_forecasts(experiment: Experiment, study: Path) -> Experiment:
    """All trials and the winner share what the pretrained model has computed."""
    cache = experiment.pretrained.cache or study / _PRETRAINED_FORECASTS
    return experiment.but(pretrained=experiment.pretrained.but(cache=cache))


@contextmanager
def _optuna_quiet() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(level)


def _identity(settings: StudySettings, base: Experiment, survey: Survey) -> dict[str, Any]:
    experiment = base.model_dump(
        mode="json",
        exclude=dict.fromkeys(["runtime", "cluster", "tracking", "plugins"], True)
        | {"data": {"path", "weather"}, "pretrained": {"cache"}},
    )
    grid_order = settings.seed if settings.searcher == "grid" else None
    return settings.model_dump(mode="json", include={"space", "searcher", "objective", "folds"}) | {
        "seed": grid_order,
        "experiment": experiment,
        "data": {name: site.fingerprint for name, site in survey.sites.items()},
        "pretrained model": (model := survey.layout.pretrained_model) and model.sha256,
    }


def _conclude(
    settings: StudySettings,
    given: Experiment,
    space: Space,
    folder: study_folder.StudyFolder,
    runs: Trackers,
    say: Callable[[str], None],
) -> Study:
    winner = choose_winner(folder, space, given, settings.objective)
    trials, objective = folder.trials_table(), settings.objective[0]
    best = load_experiment(given, winner.settings)
    if best.privacy.on and not best.trained_methods()[0].privacy.on:
        best = best.but(privacy=PrivacySettings(), discreet=True)
    content = best.model_dump(mode="json", exclude={"out": True, "cluster": {"address"}})
    write_text(folder.path / study_folder.BEST, yaml.safe_dump(content, sort_keys=False, allow_unicode=True))

    out = folder.path / winner.folder
    pinned = best.cluster.address and not best.data.simulate and any(site.node for site in chosen_sites(best.data))
    if best.cluster.address and wants_gpu(best.trained_methods()[0]):
        # The head need not have one.
        best_placed = best.but(cluster=best.cluster.but(gpus=best.cluster.gpus or settings.resources.gpus))
    else:
        best_placed = best if pinned or best.cluster.hub else best.at_address(None).but(runtime="inline")
    placed = (_keeping_forecasts(best_placed, folder.path) if best.zero_shot() else best_placed).but(out=out)
    best_run = resume(out, quiet=True) if holds_run(out) else start(placed, None, quiet=True, whole=False)
    test = best_run.every_score()[objective]
    label = best.trained_methods()[0].label
    outcome = {"trial": winner.trial, "settings": winner.settings, "validation": winner.validation}
    folder.save(winner=outcome | {"test": float(test[label])})
    account = privacy_cost(folder, best_run.first_seed, label)
    write_study_page(
        folder.path / REPORT, settings, folder, winner, test.drop(label).dropna(), bool(given.data.simulate), account
    )
    tracked = settings.model_dump(mode="json", exclude={"experiment", "set", "storage", "address", "out"})
    runs.open("summary", "summary", {"study": tracked})
    runs.finish("summary", Outcome(folder.record["winner"], tables={"trials": trials}))

    if winner.trial is None:
        say("Best: the base experiment, as it is")
    else:
        chosen = ", ".join(f"{key}={value}" for key, value in winner.settings.items())
        say(f"{'Chosen' if winner.is_behind_base else 'Best'}: trial {winner.trial}, with {chosen}")
    say(f"Validation {objective}: {winner.validation:.5g}. {winner.comparison}")
    baseline = best_run.best_baseline
    beside = f" (the best baseline, {baseline}: {test[baseline]:.5g})" * bool(pd.notna(test[baseline]))
    say(f"Test {objective}: {test[label]:.5g}{beside}")
    if account:
        say(account)
    say(f"Settings: {folder.path / study_folder.BEST}\nReport: {folder.path / REPORT}")
    return Study(folder.path, trials, best, best_run, winner.trial)
