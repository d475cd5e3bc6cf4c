"""Progress bars and the closing table."""

import math
from collections.abc import Callable
from statistics import median
from typing import Any, Self

import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from fl_energy.config.experiment import Method
from fl_energy.errors import listing
from fl_energy.evaluation.metrics import BASELINE_SKILL
from fl_energy.evaluation.scorecard import nominal_coverage
from fl_energy.reporting import formats
from fl_energy.reporting.console import print_lines, print_table
from fl_energy.reporting.progress_lines import Heartbeat, round_in_words, time_left
from fl_energy.reporting.total_display import print_total, total_content
from fl_energy.reporting.verdicts import sentences
from fl_energy.reporting.verdicts.neighbour_gain import verdict_on_neighbours
from fl_energy.reporting.verdicts.pretrained import verdict_on_pretrained
from fl_energy.runs.observer import MethodResult, Observer, RoundRecord, Survey, TotalResult
from fl_energy.runs.stored_run import REPORT, StoredRun


class ProgressBars(Observer):
    """On standard error. Where that is no terminal, as in a job's log, a line every few seconds instead."""

    def __init__(self, seed: int | None = None, pretrained: bool = False) -> None:
        """`seed` is named where there are several."""
        self._seed = seed
        self._console = Console(stderr=True)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            TimeElapsedColumn(),
            console=self._console,
            disable=not self._console.is_terminal,
        )
        self._reading = self._progress.add_task(
            "Reading the sites" + ", and running the pretrained model" * pretrained, total=None, note=""
        )
        self._bars: dict[str, TaskID] = {}
        self._display = self._progress if self._console.is_terminal else Heartbeat(self._say, lambda: self._state)
        self._state, self._planned, self._seconds = "reading the sites", 0, list[float]()

    def __enter__(self) -> Self:
        self._display.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._display.__exit__(None, None, None)

    def on_survey(self, survey: Survey) -> None:
        self._progress.remove_task(self._reading)
        of_seed = "" if self._seed is None else f"Seed {self._seed}. "
        self._say(f"{of_seed}Sites: {len(survey.sites)}. Clients: {len(survey.clients)}.")
        for warning in survey.warnings:
            self._say(f"Warning: {warning}")

    def on_method_start(self, method: Method, max_rounds: int, history: list[RoundRecord]) -> None:
        self._state, self._planned, self._seconds = self._name(method), max_rounds, []
        if max_rounds or method.is_zero_shot:
            self._bars[method.label] = self._progress.add_task(
                method.label, total=max_rounds or None, completed=len(history), note=""
            )

    def on_round(self, method: Method, record: RoundRecord) -> None:
        note = "" if math.isnan(record.validation_loss) else f"validation loss {record.validation_loss:.5f}"
        self._progress.update(self._bars[method.label], completed=record.round, note=note)
        self._seconds.append(record.seconds)
        left = time_left(median(self._seconds[-9:]) * (self._planned - record.round))
        where = round_in_words(self._name(method), record.round, self._planned, record.validation_loss)
        self._state = f"{where}, {left} for this method"

    def on_method_end(self, method: Method, result: MethodResult) -> None:
        if method.label in self._bars:
            rounds = len(result.history)
            self._progress.update(self._bars[method.label], total=rounds, completed=rounds)
            if not self._console.is_terminal:
                digits = formats.digits_of(pd.DataFrame(result.scores.site_metrics).min(numeric_only=True))
                error = formats.error(result.scores.validation["nrmse"], digits)
                self._say(f"{method.label}: {rounds} rounds, validation nRMSE {error}")
            if missing := result.details.get("missed"):
                self._say(f"{method.label}: some rounds went on without {listing(missing)}.")
            if void := result.details.get("void_rounds"):
                self._say(f"{method.label}: {len(void)} of its rounds had too few replies, and changed nothing.")
            if result.details.get("clustering", {}).get("stable") is False:
                self._say(f"{method.label}: found no stable groups, so all clients stay together.")

    def on_total(self, result: TotalResult) -> None:
        for warning in result.warnings:
            self._say(f"Warning: {warning}")

    def on_method_failed(self, method: Method, reason: str, spent: dict[str, Any]) -> None:
        if method.label in self._bars:
            self._progress.update(self._bars[method.label], note="failed")
            self._progress.stop_task(self._bars[method.label])

    def _name(self, method: Method) -> str:
        return method.label + ("" if self._seed is None else f" (seed {self._seed})")

    def _say(self, text: str) -> None:
        print_lines(text, console=self._console)


def print_results(run: StoredRun, seeds: list[StoredRun]) -> None:
    """`seeds` has the run of each: with one seed, the run itself."""
    if run.stored.is_untested:
        print_lines(*verdict_on_pretrained(run, run))
        return
    summary, several, interval = run.summary(), bool(run.config.seeds), len(run.config.quantiles) > 1
    caption = "Test period, mean over sites" + several * f"; ± is the deviation over {len(seeds)} seeds"
    caption += f".\nSkill is against the best baseline, {run.best_baseline}." * (not (several and interval))
    columns: dict[str, Callable[[Any], str]] = {
        "nRMSE": lambda row: formats.score(row, "nrmse"),
        "R2": lambda row: formats.score(row, "r2"),
        "Skill": lambda row: formats.percent(row[BASELINE_SKILL], formats.digits_of(row)),
        "Pinball": lambda row: formats.score(row, "nquantile_loss"),
        "Coverage": lambda row: formats.fixed(row["coverage"], formats.digits_of(row) or 3),
        "Rounds": lambda row: f"{row['rounds']:.0f}",
        "Training": lambda row: formats.duration(row["seconds"]),
        "Traffic": lambda row: formats.size(row["bytes_up"] + row["bytes_down"]),
    }
    # What fits into 80 columns.
    left_out = ["Rounds", "R2"] if interval else ["Coverage", "Pinball"]
    left_out += ["Skill" if interval else "Rounds", "Training"] * several
    cells = {heading: summary.apply(cell, axis=1) for heading, cell in columns.items() if heading not in left_out}
    lines = [
        *["The readings are simulated: these figures say nothing about real plants."] * bool(run.config.data.simulate),
        *(sentences.verdict_over_seeds(seeds) if several else sentences.lowest_error(seeds, summary)),
        *(f"Warning: {warning}" for warning in sentences.verdict_warnings(seeds[0])),
        *verdict_on_pretrained(run, seeds[0]),
        *verdict_on_neighbours(seeds),
        *sentences.verdict_on_update(seeds[0]),
        *sentences.secure_sums(seeds[0]),
        *sentences.guarantees(seeds),
        f"{sentences.why_default(run)}, and the default for forecasts: {run.best_method}",
        *sentences.on_pooled_default(seeds[0], run.best_method),
        f"Report: {run.path / REPORT}",
    ]
    print_table({"Method": summary.index} | cells, caption=caption)
    print_total(total_content(run.total, run.best_method, nominal_coverage(run.config.quantiles)))
    print_lines(*lines)
