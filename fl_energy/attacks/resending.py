"""A method's messages once more, from the real clients, who train on the windows that an attack chooses."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Context, Message

from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.windows import Windows
from fl_energy.federation.aggregation.chain import Chain
from fl_energy.federation.client.client_app import Clients
from fl_energy.federation.client.participant import ClientSettings, Participant, SiteCache
from fl_energy.federation.protocol.link import Link
from fl_energy.federation.protocol.messages import Content, MessageType, ReplyT, RequestT
from fl_energy.federation.schemes.averaging import TRAIN, Averaging
from fl_energy.federation.schemes.boosting import SharedTrees
from fl_energy.federation.schemes.one_shot import SyntheticUpload
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.site_log import LOG, with_causes_from
from fl_energy.runtime import flower_quiet
from fl_energy.runtime.inline import inline_grid
from fl_energy.storage import Arrays
from fl_energy.training.task import Task

# By site.
Chosen = Mapping[str, Windows]


@dataclass(frozen=True)
class Seen:
    """What the coordinator can make of one client's messages: a model without them, and models with them."""

    without: Arrays
    models: list[Arrays]
    # Synthetic windows.
    blocks: np.ndarray | None = None


class _Ready(SiteCache):
    def __init__(self, sites: Mapping[str, PreparedSite]) -> None:
        super().__init__([site.features.series.site for site in sites.values()])
        self._ready = sites

    def prepared(self, name: str, *_: Any, **__: Any) -> PreparedSite:
        return self._ready[name]


@dataclass
class _Overheard(Link):
    heard: list[Content] = field(default_factory=list)

    def read(self, kind: MessageType[RequestT, ReplyT], reply: Message) -> ReplyT:
        self.heard.append(content := super().read(kind, reply))
        return content


@dataclass(frozen=True)
class Replay:
    task: Task
    sites: dict[str, PreparedSite]
    client_of: dict[str, str]
    # The run's shared network, which every round here starts from.
    start: Arrays

    def updates(self, train: Chosen) -> dict[str, Seen]:
        """In a secure sum, all that it sees of each client is the mean of all."""
        with self._clients(train) as (link, folder):
            scheme = Averaging(link, self.task, folder)
            models: dict[str, list[Arrays]] = {name: [] for name in link.clients.values()}
            for number in range(1, scheme.max_rounds + 1):
                request, cohort = scheme.plan.begin(number, self.start)
                mean = Chain(link, self.task, scheme.sums).play(TRAIN, request, cohort).weights if scheme.sums else None
                replies = {} if mean else link.ask(TRAIN, request)
                for name, seen in models.items():
                    seen.append(mean or replies[name].arrays)
        return {name: Seen(self.start, seen) for name, seen in models.items()}

    def trees(self, train: Chosen) -> dict[str, Seen]:
        with self._clients(train) as (link, folder):
            scheme = SharedTrees(link, self.task, folder)
            for number in range(1, scheme.max_rounds + 1):
                scheme.play_round(number)
            whole = scheme.finish()
        # A batch of trees is named after its round and its client's place.
        return {
            name: Seen({key: one for key, one in whole.items() if f"-{place:05}/" not in key}, [whole])
            for place, name in enumerate(link.clients.values())
        }

    def synthetic_windows(self, train: Chosen) -> dict[str, Seen]:
        """Each with the network that its upload alone would train."""
        seen, untrained = {}, self.task.new_model().weights()
        with self._clients(train) as (link, folder):
            for name in link.clients.values():
                scheme = SyntheticUpload(link.subset([name]), self.task, folder)
                scheme.play_round(1)
                seen[name] = Seen(untrained, [scheme.finish()], link.heard[-1].arrays["blocks"])
        return seen

    @contextmanager
    def _clients(self, train: Chosen) -> Iterator[tuple[_Overheard, Path]]:
        held: dict[str, dict[str, PreparedSite]] = {}
        for name, windows in train.items():
            held.setdefault(self.client_of[name], {})[name] = replace(self.sites[name], train=windows)
        with tempfile.TemporaryDirectory() as scratch, with_causes_from(Path(scratch) / LOG), flower_quiet():
            paths, names = RunPaths(Path(scratch)), list(held)

            def participant(_: Message, context: Context) -> Participant:
                cache = _Ready(held[name := names[int(context.node_config["partition-id"])]])
                return Participant(ClientSettings(name, list(cache.sites.values()), paths, may_pool=False), cache)

            grid = inline_grid(Clients(participant, lambda *_: paths.root / LOG), len(names))
            yield _Overheard(grid, dict(zip(grid.get_node_ids(), names, strict=True))), paths.all_checkpoints
