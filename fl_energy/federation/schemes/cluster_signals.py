"""What clients are clustered by: a row of numbers each, and no readings."""

import math
from statistics import fmean
from typing import Any

import numpy as np

from fl_energy.config.experiment import Method
from fl_energy.config.federation_settings import PrivacySettings
from fl_energy.config.registry import MODELS
from fl_energy.config.schemes import Sends
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.windows import join_windows
from fl_energy.errors import DivergedError, InputError
from fl_energy.federation.client.participant import Participant, answers
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import WEIGHT, Content, MessageType, TaskRequest
from fl_energy.federation.protocol.updates import RoundRequest
from fl_energy.federation.schemes.averaging import TRAIN
from fl_energy.models import family_of, has_own_optimizer
from fl_energy.models.networks.network import VECTOR
from fl_energy.seeding import derive_seed
from fl_energy.training.fit import new_fit
from fl_energy.training.task import Task

TUNE = MessageType("train.tune", TaskRequest, Content, Sends.SETTINGS)

Range = tuple[int | float, int | float]

# A range that spans this factor is searched, and compared, on a log scale.
_LOG_SPAN = 30


def by_updates(link: Link, task: Task) -> dict[str, np.ndarray]:
    """Where each client pulls a briefly shared model, apart from where all pull it. Trees use an FFNN as a probe."""
    probe = task.with_method(
        privacy=PrivacySettings(),
        model=task.method.model if family_of(task.method.model) == "networks" else "ffnn",
        federation=task.method.federation.but(compression=None),
        algorithm=False,
    ).but(sent={})
    shared = probe.network.initial
    for number in range(1, task.method.clustering.warm_up + 1):
        replies = link.ask(TRAIN, RoundRequest(arrays={VECTOR: shared}, task=probe, round=number))
        trained = np.stack([reply.arrays[VECTOR] for reply in replies.values()])
        directions = _unit_rows(trained - shared)
        shared = np.average(trained, 0, [reply.numbers[WEIGHT] for reply in replies.values()]).astype(np.float32)
    return dict(zip(replies, _unit_rows(directions - directions.mean(axis=0)), strict=True))


def by_hyperparameters(link: Link, task: Task) -> dict[str, np.ndarray]:
    """Each client's best settings, by search. One search gives a standardised row (Sarantinopoulos, 2024)."""
    replies = link.ask(TUNE, TaskRequest(task=task))
    best = np.array([reply.arrays["best"] for reply in replies.values()])
    if task.method.clustering.searches == 1:
        best = best[:, 0]
        best = (best - best.mean(axis=0)) / np.where(np.ptp(best, axis=0) > 0, best.std(axis=0), 1)
    return dict(zip(replies, best, strict=True))


def search_space(method: Method, window: int) -> dict[str, Range]:
    if method.clustering.space:
        return method.clustering.space
    own = f"models.{method.model}"
    if family_of(method.model) == "trees":
        return {f"{own}.depth": (2, 8), f"{own}.learning_rate": (0.01, 0.5), f"{own}.subsample": (0.5, 1.0)}
    has_lags = MODELS.is_built_in(method.model) and hasattr(getattr(method.models, method.model), "lags")
    lags: dict[str, Range] = {f"{own}.lags": (1, window)} if has_lags else {}
    rate: dict[str, Range] = {} if has_own_optimizer(method.model) else {"training.learning_rate": (0.0003, 0.03)}
    return lags | rate | {"training.batch_size": (32, 256)}


@answers(TUNE)
def tune_locally(participant: Participant, request: TaskRequest) -> Content:
    task, sites = participant.take_on(request)
    # Each search has trials, samples and initial weights of its own, so that they share no luck.
    seeds = [task.seed, *(derive_seed(task.seed, "search", one) for one in range(1, task.method.clustering.searches))]
    name = participant.settings.name
    return Content(arrays={"best": np.array([_best_settings(task.but(seed=seed), name, sites) for seed in seeds])})


def _best_settings(task: Task, client: str, sites: dict[str, PreparedSite]) -> list[float]:
    import optuna

    settings, seed = task.method.clustering, derive_seed(task.seed, "clustering")
    train = join_windows([site.train for site in sites.values()]).sample(settings.sample, seed)
    validation = [site.validation.sample(settings.sample, seed) for site in sites.values()]
    space = search_space(task.method, task.shape.window)

    def validation_loss(trial: optuna.Trial) -> float:
        fit = new_fit(
            task.changed({key: _suggest(trial, key, span) for key, span in space.items()}).new_model(),
            train,
            validation,
            settings.epochs,
        )
        for epoch in range(1, settings.epochs + 1):
            fit.run_epoch(epoch, derive_seed(seed, epoch))
        return fit.best.loss

    # Trials near an early winner would multiply its luck, and the searches would seldom agree.
    at_random = settings.trials if settings.searches > 1 else max(settings.trials * 2 // 3, 1)
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        # All clients share the seed, so that where their choices differ, their data is the cause.
        sampler = optuna.samplers.TPESampler(seed=seed % 2**32, n_startup_trials=at_random)
        study = optuna.create_study(sampler=sampler)
        study.optimize(validation_loss, settings.trials, catch=DivergedError)
    finally:
        optuna.logging.set_verbosity(level)
    finished = sorted((one.value, one.number, one.params) for one in study.trials if one.value is not None)
    if not finished:
        raise InputError(f"Every trial of client {client!r} diverged. Narrow clustering.space.")
    # Where a setting hardly matters, the single best trial's value for it is luck.
    best = [params for _, _, params in finished[: settings.best_trials]]
    return [
        fmean(math.log(one[key]) if _on_log_scale(span) else one[key] for one in best) for key, span in space.items()
    ]


def _suggest(trial: Any, key: str, span: Range) -> float:
    whole = all(isinstance(end, int) for end in span)
    return (trial.suggest_int if whole else trial.suggest_float)(key, *span, log=_on_log_scale(span))


def _on_log_scale(span: Range) -> bool:
    return 0 < span[0] * _LOG_SPAN <= span[1]


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
