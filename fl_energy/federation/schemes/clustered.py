"""Any scheme, run apart in each cluster of clients. The first round finds the clusters."""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from fl_energy.evaluation.clusters import find_clusters, find_stable_clusters
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.schemes.cluster_signals import by_hyperparameters, by_updates
from fl_energy.federation.schemes.scheme import RoundOutcome, Scheme
from fl_energy.runs.stored_models import of_clusters
from fl_energy.storage import Arrays, Snapshot
from fl_energy.training.task import Task


class Clustered(Scheme):
    def __init__(self, link: Link, task: Task, checkpoints: Path, scheme: type[Scheme]) -> None:
        super().__init__(link, task, checkpoints)
        self._scheme = scheme
        unclustered = scheme(link, task, checkpoints)
        self.personal, self.max_rounds = unclustered.personal, 1 + unclustered.max_rounds
        self._parts = [unclustered]
        self._found: dict[str, Any] = {}
        # By cluster: the outcome of its latest round.
        self._latest: dict[str, list[float]] = {}
        self._played = 0

    @property
    def stopped_early(self) -> bool:
        return bool(self._found) and all(map(self._has_ended, self._parts))

    def play_round(self, number: int) -> RoundOutcome:
        if number == 1:
            self._find_clusters()
            return RoundOutcome(math.nan, math.nan, len(self.link.clients))
        answered, clock = 0, self.link.tally.clock
        for cluster, part in enumerate(self._parts):
            if not self._has_ended(part):
                with clock.alongside(first=not answered) if clock else nullcontext():
                    outcome = part.play_round(number - 1)
                answered += outcome.clients
                self._latest[str(cluster)] = [outcome.train_loss, outcome.validation_loss]
        self._played = number - 1
        sizes = [len(part.link.clients) for part in self._parts]
        train_loss, validation_loss = np.average(list(self._latest.values()), axis=0, weights=sizes).tolist()
        return RoundOutcome(train_loss, validation_loss, answered)

    def finish(self) -> Arrays:
        return of_clusters([part.finish() for part in self._parts])

    def details(self) -> dict[str, Any]:
        # A client is in one cluster only, so the weakest cluster's account holds for all.
        parts = sorted(
            (part.details() for part in self._parts), key=lambda one: one.get("privacy", {}).get("nominal_epsilon", 0)
        )
        merged: dict[str, Any] = {}
        for key, value in (entry for part in parts for entry in part.items()):
            merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
        return merged | {"clustering": self._found}

    def snapshot(self) -> Snapshot:
        whole = Snapshot(facts={"found": self._found, "latest": self._latest, "played": self._played})
        for cluster, part in enumerate(self._parts if self._played else ()):
            whole |= part.snapshot().nested(str(cluster))
            self.resumable &= part.resumable
        return whole

    def restore(self, snapshot: Snapshot) -> None:
        self._latest, self._played = snapshot.facts["latest"], snapshot.facts["played"]
        self._split(snapshot.facts["found"])
        for cluster, part in enumerate(self._parts if self._played else ()):
            part.restore(snapshot.part(str(cluster)))

    def _has_ended(self, part: Scheme) -> bool:
        return self._played >= part.max_rounds or part.stopped_early

    def _find_clusters(self) -> None:
        settings = self.task.method.clustering
        signals = (by_updates if settings.by == "updates" else by_hyperparameters)(self.link, self.task)
        repeated = settings.by == "hyperparameters" and settings.searches > 1
        find, rows = (find_stable_clusters, 1) if repeated else (find_clusters, 0)
        grouping = find(
            np.stack(list(signals.values()), rows), settings.max_clusters, settings.min_size, self.task.seed
        )
        silhouettes = {str(count): value for count, value in grouping.silhouettes.items()}
        # A client that gave no signal joins the first cluster.
        self._split(
            {
                "by": settings.by,
                "clusters": dict.fromkeys(self.link.clients.values(), 0)
                | dict(zip(signals, grouping.clusters, strict=True)),
                "silhouettes": silhouettes,
            }
            | ({"stable": grouping.stable} if repeated else {})
        )

    def _split(self, found: dict[str, Any]) -> None:
        self._found, self.clusters = found, found["clusters"]
        self._parts = [
            self._scheme(
                self.link.subset({name for name, own in self.clusters.items() if own == cluster}),
                self.task,
                self.checkpoints / f"cluster-{cluster}",
            )
            for cluster in range(max(self.clusters.values()) + 1)
        ]
        self.max_rounds = 1 + max(part.max_rounds for part in self._parts)
