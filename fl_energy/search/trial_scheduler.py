"""Decides which trial comes next and which stops early, and writes down what became of each."""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from optuna import Trial
from optuna.trial import TrialState

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import load_experiment
from fl_energy.config.values import parse_duration
from fl_energy.errors import InputError
from fl_energy.reporting.progress_lines import round_in_words, time_left
from fl_energy.runtime.tune_trials import Report
from fl_energy.search.space import Space
from fl_energy.search.study_folder import StudyFolder
from fl_energy.search.study_settings import StudySettings, loss_sign
from fl_energy.tracking.tracker import tracked_config
from fl_energy.tracking.trackers import Outcome, Trackers

BASE = "base"


@dataclass
class _Running:
    name: str
    # None for the base experiment, which is a yardstick and no trial.
    trial: Trial | None
    rounds: int = 0
    seconds: float = 0.0
    lowest_loss: float = math.inf
    # By fold: its epsilon and delta so far.
    spent: dict[int, dict[str, float]] = field(default_factory=dict)


class TrialScheduler:
    """The TrialSource of a study."""

    def __init__(
        self,
        settings: StudySettings,
        base: Experiment,
        space: Space,
        folder: StudyFolder,
        runs: Trackers,
        say: Callable[[str], None],
    ) -> None:
        self._settings, self._base, self._space, self._folder = settings, base, space, folder
        self._runs, self._say = runs, say
        self._running: dict[str, _Running] = {}
        self._began = time.monotonic() - folder.record["seconds"]
        self._to_run = self._trials()
        self._latest, self._ended, self._started = "starting the first trial", 0, time.monotonic()
        self._to_end = settings.trials and settings.trials - sum(one.state.is_finished() for one in folder.study.trials)
        self._to_end = len(self._grid_points_left() or ()) if self._to_end is None else self._to_end

    def state(self) -> str:
        """Another thread asks, so the storage is left alone."""
        now, limit = time.monotonic(), self._settings.time
        ends = [parse_duration(limit).total_seconds() - (now - self._began)] if limit else []
        if self._ended and self._to_end:
            ends.append((now - self._started) / self._ended * (self._to_end - self._ended))
        return self._latest + (f", {time_left(max(min(ends), 0))}" if ends else "")

    def has_work(self) -> bool:
        unfinished = self._folder.record[BASE] is None or self._folder.has_unfinished_trials()
        return bool(unfinished or (self._within_budget() and self._grid_points_left() != []))

    def next_trial(self, key: str) -> str | None:
        running = next(self._to_run, None)
        if running is None:
            return None
        self._running[key] = running
        parameters = running.trial.params if running.trial else {}
        settings = self._space.settings(parameters)
        config: dict[str, Any] = {"searched": settings}
        try:
            experiment = load_experiment(self._base, settings)
            config |= tracked_config(experiment, experiment.trained_methods()[0])
        except InputError:
            # Values that are valid one by one may clash. The worker then fails the trial, with the reason.
            pass
        self._runs.open(running.name, "trial" if running.trial else BASE, config)
        return describe_trial(self._base, settings, self._settings.folds)

    def on_report(self, key: str, report: Report) -> bool:
        running = self._running.get(key)
        if running is None:
            return False
        if "fold" in report:
            self._charge(running, report)
        if report.get("done"):
            if running.trial and "node" in report:
                running.trial.set_user_attr("node", report["node"])
            self._end(key, report.get("scores"), report.get("error"))
            return False
        running.rounds += 1
        running.seconds += report["seconds"]
        self._runs.log(running.name, running.rounds, report)
        self._latest = round_in_words(running.name, report["round"], None, report["validation_loss"])
        # Later folds and seeds start at other steps in different trials, so only the first is compared.
        if running.trial is None or report["fold"] > 1 or len(self._settings.objective) > 1:
            return True
        # Private rounds, among others, have no validation loss to judge by.
        if math.isnan(report["validation_loss"]):
            return True
        running.lowest_loss = min(running.lowest_loss, report["validation_loss"])
        sign = loss_sign(self._settings.objective[0])
        with warnings.catch_warnings():
            # A trial that is taken up again repeats the rounds that it had reported.
            warnings.filterwarnings("ignore", message=".*already reported")
            running.trial.report(sign * running.lowest_loss, running.rounds)
        # After its last round, stopping a trial would save next to nothing.
        if running.trial.should_prune() and not (
            report["last"] and self._settings.folds == len(self._base.seeds or [0]) == 1
        ):
            self._end(key, None, None)
            return False
        return True

    def on_crash(self, key: str) -> None:
        if key in self._running:
            self._end(key, None, "Its worker process died, perhaps for lack of memory.")

    def _charge(self, running: _Running, report: Report) -> None:
        """Round by round, so that a trial which fails or is taken up again has still been paid for."""
        now: dict[str, float] = {key: report[key] for key in ("epsilon", "delta", "unbounded") if key in report}
        before, running.spent[report["fold"]] = running.spent.get(report["fold"], {}), now
        if now != before:
            total = self._folder.record.get("spent", {})
            self._folder.save(spent=total | {key: total.get(key, 0) + now[key] - before.get(key, 0) for key in now})

    def _end(self, key: str, scores: dict[str, float] | None, error: str | None) -> None:
        running, objectives = self._running.pop(key), self._settings.objective
        if scores is not None and not all(math.isfinite(scores[name]) for name in objectives):
            scores, error = None, "The objective is undefined on the validation period."
        state = TrialState.FAIL if error else TrialState.PRUNED if scores is None else TrialState.COMPLETE
        finite = {name: value for name, value in (scores or {}).items() if math.isfinite(value)}
        facts = {"rounds": running.rounds, "seconds": running.seconds} | finite | ({"error": error} if error else {})
        # Tracked first: a trial that the storage calls finished is never taken up again.
        summary = {"state": state.name} | {f"validation/{name}": facts[name] for name in facts}
        self._runs.finish(running.name, Outcome(summary, failed=bool(error)))
        if running.trial is None:
            self._folder.record[BASE] = facts
        else:
            self._ended += 1
            running.trial.set_user_attr("result", facts)
            self._folder.study.tell(running.trial, [scores[name] for name in objectives] if scores else None, state)
        self._folder.save(seconds=time.monotonic() - self._began)
        outcome = ", ".join(f"{name} {finite[name]:.5g}" for name in objectives if name in finite)
        self._say(f"{running.name}: {outcome or error or f'stopped early after {running.rounds} rounds'}")

    def _trials(self) -> Iterator[_Running]:
        if self._folder.record[BASE] is None:
            yield _Running(BASE, None)
        for trial in self._folder.take_up_unfinished_trials(self._space):
            yield _Running(f"trial {trial.number}", trial)
        study, grid = self._folder.study, self._grid_points_left()
        while self._within_budget() and grid != []:
            if grid:
                study.enqueue_trial(grid.pop(0))
            trial = study.ask(self._space.distributions)
            yield _Running(f"trial {trial.number}", trial)

    def _within_budget(self) -> bool:
        settings = self._settings
        if settings.time and time.monotonic() - self._began >= parse_duration(settings.time).total_seconds():
            return False
        return settings.trials is None or len(self._folder.study.get_trials(deepcopy=False)) < settings.trials

    def _grid_points_left(self) -> list[dict[str, Any]] | None:
        """The grid is walked in a fixed order, so the number of trials says how far."""
        if self._settings.searcher != "grid":
            return None
        return self._space.grid(self._settings.seed)[len(self._folder.study.get_trials(deepcopy=False)) :]


def describe_trial(base: Experiment, settings: dict[str, Any], folds: int) -> str:
    return json.dumps({"base": base.model_dump(mode="json"), "settings": settings, "folds": folds})
