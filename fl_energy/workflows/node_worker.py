"""A SuperNode's client, in a process that outlasts a message: it keeps its imports, plug-ins and windows."""

import os
from functools import cache
from pathlib import Path

from flwr.app import Context, Message

from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.parts import files_of
from fl_energy.data.sites.weather_files import files_of_weather
from fl_energy.federation.client.participant import Participant, SiteCache
from fl_energy.federation.client_apps import client_app_for
from fl_energy.runtime.superlink.worker import LoadedCode, Worker, stamp_of
from fl_energy.workflows.remote.node_client import client_app, load_accepted_plugins, this_node


class LastingNode:
    """Sites are listed and the policy is read for every message. Windows last for a run, while their files do."""

    def __init__(self, code: LoadedCode, has_own_home: bool = False) -> None:
        self._code, self._has_own_home = code, has_own_home
        self._load_plugins_once = cache(self._load_plugins)
        self._kept: tuple[object, SiteCache] | None = None
        self._clients = client_app_for(self._participant)

    def answer(self, message: Message, context: Context) -> Message:
        return self._clients.answer_all([(message, context)])[0]

    def _participant(self, message: Message, context: Context) -> Participant:
        fresh = this_node(message, context, self._load_plugins_once, self._has_own_home)
        basis = fresh.settings, [_stamps_of(site) for site in fresh.settings.sites]
        if self._kept is None or self._kept[0] != basis:
            self._kept = basis, fresh.cache
        return Participant(fresh.settings, self._kept[1])

    def _load_plugins(self, listed: str) -> None:
        # As they are named, for a link may come to point elsewhere.
        self._code.note(*(str(Path(name).expanduser()) for name in listed.split(os.pathsep) if name.endswith(".py")))
        load_accepted_plugins(listed)


def _stamps_of(site: Site) -> dict[object, object]:
    return {file: stamp_of(file) for file in (*files_of(site), *files_of_weather(site))}


def answer(message: Message, context: Context) -> Message:
    """Where there is no worker."""
    return client_app.answer_all([(message, context)])[0]


if __name__ == "__main__":
    worker = Worker()
    worker.serve(LastingNode(worker.code).answer)
