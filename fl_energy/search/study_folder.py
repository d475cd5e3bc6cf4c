"""A study's folder and its Optuna storage. docs/reference/tuning.md describes the files."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import optuna
import pandas as pd
import sqlalchemy
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import going_on_from
from fl_energy.errors import InputError, RunError, listing
from fl_energy.search.pso_sampler import PSOSampler
from fl_energy.search.space import Space
from fl_energy.search.study_settings import MAXIMISED, StudySettings, loss_sign
from fl_energy.seeding import derive_seed
from fl_energy.storage import read_json, write_json
from fl_energy.training.task import PluginStamp, Task

RECORD = "study.json"
DATABASE = "study.db"
TRIALS = "trials.csv"
BEST = "best.yaml"
_STORED_AS = "stored_as"


def id_for(path: Path) -> str:
    """That of the study in this folder, or a new one."""
    return str(read_json(path / RECORD)["id"]) if (path / RECORD).exists() else uuid.uuid4().hex[:8]


class StudyFolder:
    """`identity` is all that makes trials comparable. A folder is only ever continued with the same."""

    def __init__(self, path: Path, settings: StudySettings, identity: dict[str, Any], study_id: str = "") -> None:
        self.path, self._objectives = path, settings.objective
        self.record: dict[str, Any] = {
            "id": study_id or id_for(path),
            "identity": identity,
            "seconds": 0.0,
            "base": None,
        }
        if (path / RECORD).exists():
            self.record = read_json(path / RECORD)
            self._check_same(self.record["identity"], identity, f"{path} holds a study")
        try:
            self._storage = optuna.storages.RDBStorage(settings.storage or _sqlite_url(path / DATABASE))
        except (sqlalchemy.exc.SQLAlchemyError, ImportError) as error:
            if _says_disk_is_full(error):
                raise
            raise InputError(f"storage cannot be opened ({str(error).splitlines()[0]}). Check the URL.") from None
        self._directions = [
            StudyDirection.MAXIMIZE if name in MAXIMISED else StudyDirection.MINIMIZE for name in settings.objective
        ]
        pruner = optuna.pruners.SuccessiveHalvingPruner(settings.asha.grace, settings.asha.factor)
        self.study = optuna.create_study(
            storage=self._storage,
            study_name=self._own_name(str(settings.name)) if settings.storage else settings.name,
            directions=self._directions,
            pruner=pruner if settings.prunes else optuna.pruners.NopPruner(),
            load_if_exists=True,
        )
        self._check_same(
            self.study.user_attrs.get("identity", identity), identity, "The storage holds a study of this name"
        )
        self.study.set_user_attr("identity", identity)
        if settings.storage:
            self.study.set_user_attr("folder", str(path))
            self.record[_STORED_AS] = self.study.study_name
        # Another stream after a resume, or the first trials would be drawn again.
        self.study.sampler = _sampler(settings, derive_seed(settings.seed, len(self.study.trials)) % 2**32)
        self.save()

    def save(self, **changes: Any) -> None:
        self.record.update(changes)
        write_json(self.path / RECORD, self.record)

    def require_same_plugin(self, base: Task) -> None:
        """Trials are comparable only while a plug-in's model stays what it was."""
        if "plugin" in self.record:
            base.but(plugin=PluginStamp(**self.record["plugin"])).require_plugin("Restore it, or give another --out.")
        elif base.plugin:
            self.save(plugin=base.plugin.model_dump())

    def has_unfinished_trials(self) -> bool:
        return any(not trial.state.is_finished() for trial in self.study.get_trials(deepcopy=False))

    def take_up_unfinished_trials(self, space: Space) -> list[optuna.Trial]:
        """Those that an earlier command began, under their old numbers and with their old values."""
        study_id, taken = self._storage.get_study_id_from_name(self.study.study_name), []
        for frozen in self.study.get_trials(states=[TrialState.RUNNING]):
            trial = optuna.Trial(
                self.study, self._storage.get_trial_id_from_study_id_trial_number(study_id, frozen.number)
            )
            for name, distribution in space.distributions.items():
                _suggest(trial, name, distribution)
            taken.append(trial)
        return taken + [self.study.ask(space.distributions) for _ in self.study.get_trials(states=[TrialState.WAITING])]

    def best_trial(self) -> FrozenTrial | None:
        """With two objectives, the front's best on the first."""
        sign = loss_sign(self._objectives[0])
        return min(self.study.best_trials, key=lambda trial: sign * trial.values[0], default=None)

    def trials_table(self) -> pd.DataFrame:
        """Only a complete trial has a value: a pruned one has losses, which are another measure."""
        front = {trial.number for trial in self.study.best_trials}
        rows = []
        for trial in self.study.get_trials(deepcopy=False):
            result = trial.user_attrs.get("result", {})
            row = {
                "trial": trial.number,
                "state": trial.state.name,
                "value": result.get(self._objectives[0], float("nan")),
            }
            row |= {
                name: result.get(name, float("nan")) for name in (*self._objectives[1:], "rounds", "seconds", "bytes")
            }
            row |= {"pareto": int(trial.number in front)} if len(self._objectives) > 1 else {}
            rows.append(row | dict(sorted(trial.params.items())) | {"error": result.get("error", "")})
        table = pd.DataFrame(rows)
        mixed = [name for name, dtype in table.dtypes.items() if pd.api.types.is_object_dtype(dtype)]
        return table.astype(dict.fromkeys(mixed, str))

    def _own_name(self, wanted: str) -> str:
        """In a storage that other folders use too. Two that drove one study would take up each other's trials."""
        name = self.record.get(_STORED_AS, wanted)
        try:
            optuna.create_study(storage=self._storage, study_name=name, directions=self._directions)
            return name
        except optuna.exceptions.DuplicatedStudyError:
            if not (self.path / RECORD).exists():
                return f"{wanted}-{self.record['id']}"
        owner = Path(optuna.load_study(study_name=name, storage=self._storage).user_attrs.get("folder", self.path))
        try:
            is_copy = not owner.samefile(self.path) and read_json(owner / RECORD).get(_STORED_AS) == name
        except (OSError, InputError):
            # It was moved.
            is_copy = False
        if not is_copy:
            return name
        self.record["id"] = uuid.uuid4().hex[:8]
        own = f"{wanted}-{self.record['id']}"
        optuna.copy_study(from_study_name=name, from_storage=self._storage, to_storage=self._storage, to_study_name=own)
        return own

    @staticmethod
    def _check_same(earlier: dict[str, Any], now: dict[str, Any], where: str) -> None:
        if changed := [key for key in now if not _agrees(earlier.get(key), now[key], whole=key != "experiment")]:
            raise InputError(f"{where} with another {listing(changed)}. Restore that, or give another --out or name.")


def with_stored_settings(path: Path, base: Experiment) -> Experiment:
    """A study goes on as its trials were, whatever keys have been added since."""
    if not (path / RECORD).exists():
        return base
    return going_on_from(read_json(path / RECORD)["identity"]["experiment"], base)


def fingerprints_in(path: Path) -> list[str]:
    """Of the sites of the study that is stored there, if any is."""
    return list(read_json(path / RECORD)["identity"]["data"].values()) if (path / RECORD).exists() else []


@contextmanager
def explaining_a_full_storage() -> Iterator[None]:
    try:
        yield
    except (sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
        if not _says_disk_is_full(error):
            raise
        raise RunError("The disk is full, so the study's storage was not written. Make room.") from None


def _says_disk_is_full(error: Exception) -> bool:
    """In SQLite's words. Optuna wraps them in an error of its own."""
    return "disk is full" in f"{error} {error.__cause__}"


def _agrees(earlier: Any, now: Any, whole: bool) -> bool:
    """An experiment may have gained keys since, in a newer fl_energy, and may go on with another device."""
    if not whole and isinstance(earlier, list) and isinstance(now, list) and len(earlier) == len(now):
        return all(_agrees(*pair, whole) for pair in zip(earlier, now, strict=True))
    if whole or not (isinstance(earlier, dict) and earlier and isinstance(now, dict)):
        return earlier == now
    return all(_agrees(value, now.get(key), whole) for key, value in earlier.items() if key != "accelerator")


def _sqlite_url(file: Path) -> str:
    return sqlalchemy.URL.create("sqlite", database=str(file)).render_as_string()


def _sampler(settings: StudySettings, seed: int) -> optuna.samplers.BaseSampler:
    if settings.searcher == "pso":
        return PSOSampler(**settings.pso.model_dump(), seed=seed)
    # A grid's points are queued, so its sampler is never asked.
    return optuna.samplers.TPESampler(seed=seed) if settings.searcher == "tpe" else optuna.samplers.RandomSampler(seed)


def _suggest(trial: optuna.Trial, name: str, distribution: optuna.distributions.BaseDistribution) -> None:
    if isinstance(distribution, CategoricalDistribution):
        trial.suggest_categorical(name, distribution.choices)
    elif isinstance(distribution, IntDistribution):
        trial.suggest_int(name, distribution.low, distribution.high, step=distribution.step, log=distribution.log)
    elif isinstance(distribution, FloatDistribution):
        trial.suggest_float(name, distribution.low, distribution.high, step=distribution.step, log=distribution.log)
