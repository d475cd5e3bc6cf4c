"""A run folder, opened for reading. docs/reference/run-folder.md describes its files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd

from fl_energy.config.experiment import Experiment
from fl_energy.config.schemes import ZERO_SHOT, capabilities_of
from fl_energy.errors import InputError, suggestion
from fl_energy.evaluation.default_method import Candidate, default_method
from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.evaluation.metrics import BASELINE_SKILL, skill_over
from fl_energy.runs import run_tables
from fl_energy.runs.record import FinishedMethod, RunRecord
from fl_energy.runs.total_names import TOTAL

PREDICTIONS = "predictions.parquet"
SUMMED = "summed.parquet"
REPORT = "report.html"

_SUMMARY_METRICS = ["nrmse", "nmae", "r2", "skill", BASELINE_SKILL, "nquantile_loss", "ncrps", "nwidth", "coverage"]
_COSTS = ["rounds", "seconds", "bytes_up", "bytes_down"]
_VALIDATION = ["validation_nrmse", "validation_nquantile_loss"]
_SUMMARY_FACTS = [*_VALIDATION, "rounds", "seconds", "seconds_per_prediction", "bytes_up", "bytes_down"]
_SUMMARY_FACTS += ["bytes", "epsilon", "simulated_seconds"]
HONEST = "honest_nrmse"


@dataclass(frozen=True)
class Point:
    """One value for each key of a grid, with the run of each seed. A run without a grid is one point."""

    values: dict[str, Any]
    runs: list["StoredRun"]

    def with_keys(self, table: pd.DataFrame, **more: Any) -> pd.DataFrame:
        first = {key: value for key, value in (self.values | more).items() if key not in table}
        return table.assign(**first)[[*first, *table.columns]]


@dataclass(frozen=True, repr=False)
class StoredRun:
    path: Path
    stored: RunRecord

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r}, {self.status})"

    @property
    def record(self) -> dict[str, Any]:
        return self.stored.as_json()

    @property
    def status(self) -> str:
        return self.stored.status

    @property
    def config(self) -> Experiment:
        return self.stored.config

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """The finished methods' entries in run.json, by label."""
        return {label: entry.as_json() for label, entry in self.stored.finished.items()}

    @property
    def best_method(self) -> str:
        """Chosen on the validation period, so that its test score stays a fair estimate."""
        if self.stored.is_untested:
            return ZERO_SHOT
        self._require_methods()
        return self.inherited_method or self.adapted_method or chosen_on_validation([self])

    @property
    def inherited_method(self) -> str | None:
        """Of an update, which validates on too few days to choose again."""
        default = self.stored.updated.default if self.stored.updated else None
        return default if default in self.stored.finished else None

    @property
    def adapted_method(self) -> str | None:
        """Of a joined run. It is the default whatever its score: a newcomer's few days would pick by luck."""
        return next((label for label, entry in self.stored.finished.items() if entry.scheme == "join"), None)

    @property
    def metrics(self) -> pd.DataFrame:
        return run_tables.read_scores(self.path / run_tables.METRICS, self.stored, self._require_methods())

    @property
    def lead_scores(self) -> pd.DataFrame:
        """The sites' rows of `metrics`."""
        table = self.metrics
        return table[table["site"].isin(self.stored.sites)] if self.config.total else table

    @property
    def total(self) -> pd.DataFrame:
        """Without rows unless the run has a total, and has got that far."""
        file = self.path / run_tables.TOTAL_METRICS
        return run_tables.read_table(file, self.stored.finished) if file.exists() else pd.DataFrame()

    @property
    def site_metrics(self) -> pd.DataFrame:
        return self._site_metrics.copy()

    @cached_property
    def _site_metrics(self) -> pd.DataFrame:
        labels, outdated = list(self._require_methods()), self.outdated_methods
        tables = []
        if current := [label for label in labels if label not in outdated]:
            tables.append(run_tables.read_scores(self.path / run_tables.SITE_METRICS, self.stored, current))
        if outdated:
            from fl_energy.runs.earlier_scores import site_metrics_from

            earlier = site_metrics_from(self.metrics, self.stored, self.path / PREDICTIONS)
            tables.append(earlier[earlier["method"].isin(outdated)])
        return pd.concat(tables, ignore_index=True)

    @property
    def outdated_methods(self) -> list[str]:
        """Those that a release without site_metrics.csv has scored."""
        file, labels = self.path / run_tables.SITE_METRICS, self.stored.finished
        if self.config.split.selection == "all-rows":
            return []
        current = set(run_tables.read_table(file, labels)["method"]) if file.exists() else set()
        return [label for label in labels if label not in current]

    @property
    def history(self) -> pd.DataFrame:
        self._require_methods()
        return run_tables.read_history(self.path / run_tables.HISTORY, self.stored)

    def predictions(self, method: str | None = None, site: str | None = None) -> pd.DataFrame:
        wanted = [(column, "==", name) for column, name in (("method", method), ("site", site)) if name is not None]
        self.require_predictions()
        return run_tables.read_parquet(self.path / PREDICTIONS, wanted or None)

    def summary(self) -> pd.DataFrame:
        """A row per method, lowest test nRMSE first. Scores are means over sites."""
        table = self.every_score().filter([*_SUMMARY_METRICS, HONEST, *_SUMMARY_FACTS, DIGITS])
        return described(table.sort_values("nrmse", kind="stable"), self)

    @property
    def points(self) -> list[Point]:
        return [Point({}, [self])]

    def idle_keys(self, label: str) -> set[str]:
        """Those of a grid that do not bear on this method."""
        return set()

    @property
    def prediction_files(self) -> list[Path]:
        return [self.path / PREDICTIONS]

    def every_score(self) -> pd.DataFrame:
        sites = comparable(self, self.site_metrics)
        if not self.stored.cell:
            sites[BASELINE_SKILL] = skill_over(sites, self.best_baseline, ["site"])
        methods = sites.drop(columns=["site", "n"]).groupby("method", sort=False)
        table = methods.mean().assign(**({DIGITS: methods[DIGITS].min()} if DIGITS in sites else {}))
        if attackers := {name for entry in self.stored.finished.values() for name in entry.attackers}:
            honest = [name for name, site in self.stored.sites.items() if site.client not in attackers]
            table[HONEST] = sites[sites["site"].isin(honest)].groupby("method")["nrmse"].mean()
        if "cost" in (total := self.total):
            table["cost"] = total[total["site"] == TOTAL].set_index("method")["cost"]
        return table.join(self._facts())

    @property
    def best_baseline(self) -> str:
        """On the test period, so that no skill is flattered by a weak one."""
        errors = comparable(self, self.site_metrics).groupby("method", sort=False)["nrmse"].mean()
        return str(errors[[label for label, entry in self.stored.finished.items() if not entry.scheme]].idxmin())

    def members_of(self, label: str) -> list[str]:
        """Of an ensemble: those that have finished."""
        members = next((one.members for one in self.config.ensembles() if one.label == label), [])
        return [member for member in members if member in self.stored.finished]

    def _facts(self) -> pd.DataFrame:
        """An ensemble costs what its members cost, and rounds that they share count once."""
        entries = self.stored.finished
        facts = pd.DataFrame(list(self.methods.values()), index=list(entries)).filter(_SUMMARY_FACTS)
        for label in entries:
            members = self.members_of(label)
            # One that sends without noise leaves no guarantee.
            spent = [entries[one].epsilon for one in members if capabilities_of(entries[one].scheme).sends]
            if spent and None not in spent:
                facts.loc[label, "epsilon"] = sum(filter(None, spent))
            for member in members:
                facts.loc[label, _COSTS] = [facts.loc[label, cost] + facts.loc[member, cost] for cost in _COSTS]
                if (shared := entries[member].shared_rounds) and shared.method in members:
                    # A round that was taken over has the very seconds that it had when it was played.
                    own, played = (self.history[self.history["method"] == one] for one in (member, shared.method))
                    twice = own[own["seconds"].isin(played["seconds"])].assign(rounds=1)
                    facts.loc[label, _COSTS] = [facts.loc[label, cost] - twice[cost].sum() for cost in _COSTS]
        return facts.assign(bytes=facts["bytes_up"] + facts["bytes_down"], epsilon=facts.pop("epsilon").astype(float))

    def require_predictions(self) -> None:
        if not (self.stored.local_sites or len(self.total)):
            raise InputError(f"The sites of {self.path} keep their predictions on their own machines.")
        self.require_concluded()

    def require_concluded(self) -> None:
        if self.stored.local_sites and not (self.path / PREDICTIONS).exists():
            raise InputError(f"{self.path} has no {PREDICTIONS} yet. Finish it with `fl-energy run --resume`.")

    def require_method(self, label: str) -> None:
        if label not in self._require_methods():
            raise InputError(f"{self.path} has no finished method {label!r}. {suggestion(label, self.stored.finished)}")

    def require_site(self, name: str) -> None:
        if name not in self.stored.sites:
            raise InputError(f"{self.path} has no site {name!r}. {suggestion(str(name), self.stored.sites)}")
        if self.stored.sites[name].remote:
            raise InputError(f"Site {name!r} keeps its readings, models and predictions on its own machine.")

    def data_path(self) -> Path | None:
        """Simulated data and frames lie within the run folder, or beside a seed's, and move with it."""
        path, then, now = self.config.data.path, self.config.out, self.path.resolve()
        if then and self.stored.group:
            then, now = then.parent, now.parent
        return now / path.relative_to(then) if path and then and path.is_relative_to(then) else path

    def _require_methods(self) -> dict[str, FinishedMethod]:
        if self.stored.is_untested:
            raise InputError(f"{self.path} has no scores or trained models: all its sites have too few days.")
        if not self.stored.finished:
            raise InputError(f"No method of {self.path} has finished. Finish it with `fl-energy run --resume`.")
        return self.stored.finished


def described(scores: pd.DataFrame, run: StoredRun) -> pd.DataFrame:
    """With each method's model and scheme. A baseline has no scheme."""
    entries = [run.stored.finished[label] for label in scores.index]
    return scores.assign(model=[one.model for one in entries], scheme=[one.scheme or "" for one in entries])


def chosen_on_validation(runs: Sequence[StoredRun]) -> str:
    """Of a run, or of its seeds: among the methods that finished under all."""
    first, entries = runs[0], [run.stored.finished for run in runs]
    labels = [label for label in entries[0] if all(label in one for one in entries)]
    if first.config.total:
        # Remote sites give it no baseline, and a simulation is to choose as they do.
        labels = [label for label in labels if entries[0][label].scheme] or labels
    if first.config.split.selection == "mean-over-leads":
        return min(labels, key=lambda label: fmean(one[label].validation_nrmse for one in entries))
    candidates = {
        label: Candidate(
            entries[0][label].scheme, fmean(one[label].validation_loss for one in entries), first.members_of(label)
        )
        for label in labels
    }
    return default_method(candidates, first.stored.validation_days)


def comparable(run: StoredRun, scores: pd.DataFrame) -> pd.DataFrame:
    """Without the sites that were gone when some method was scored."""
    return scores[scores.groupby("site")["method"].transform("nunique") == len(run.stored.finished)]


def scored_on_the_same_rows(runs: Sequence[StoredRun]) -> bool:
    """Persistence depends on the scored rows alone, so it differs exactly where they do."""
    first, *others = (
        run.lead_scores.query("method == 'persistence'")[["site", "lead", "n", "nrmse"]].drop_duplicates(
            ignore_index=True
        )
        for run in runs
    )
    return all(other.equals(first) for other in others)
