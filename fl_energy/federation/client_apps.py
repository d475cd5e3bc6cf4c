"""ClientApps that know every action: those of the survey, of scoring and of each scheme."""

import uuid
from collections.abc import Callable
from functools import lru_cache, partial

from flwr.app import Context, Message

from fl_energy.config.plugin_parcel import Parcel
from fl_energy.federation import schemes  # noqa: F401
from fl_energy.federation.client import site_scores, site_state, site_survey  # noqa: F401
from fl_energy.federation.client.client_app import Clients
from fl_energy.federation.client.participant import ClientSettings, Participant, SiteCache
from fl_energy.federation.neighbours import at_client  # noqa: F401
from fl_energy.federation.total import giving  # noqa: F401
from fl_energy.runs.paths import machine_home
from fl_energy.runs.site_log import LOG


def client_app_for(participant_for: Callable[[Message, Context], Participant]) -> Clients:
    """For a client on its own machine."""
    return Clients(participant_for, lambda *_: machine_home() / LOG)


def build_client_app(clients_by_run: dict[str, list[ClientSettings]], plugins: Parcel, app_id: str = "") -> Clients:
    """One app for all simulated clients. A node's `partition-id` says which of them it is, and a message which run.

    Apps of one `app_id` share what they have read.
    """
    participant_for = partial(_simulated_participant, app_id or uuid.uuid4().hex, clients_by_run, plugins)
    return Clients(participant_for, lambda *delivery: _settings_of(clients_by_run, *delivery).log)


def _settings_of(clients_by_run: dict[str, list[ClientSettings]], message: Message, context: Context) -> ClientSettings:
    return clients_by_run[message.metadata.group_id][int(context.node_config["partition-id"])]


@lru_cache(maxsize=1)
def _caches(app_id: str) -> dict[str, SiteCache]:
    """Per process, because Flower's runtime unpickles the app anew for every message."""
    return {}


def _simulated_participant(
    app_id: str, clients_by_run: dict[str, list[ClientSettings]], plugins: Parcel, message: Message, context: Context
) -> Participant:
    plugins.open()
    settings = _settings_of(clients_by_run, message, context).in_its_update()
    caches = _caches(app_id)
    if settings.name not in caches:
        caches[settings.name] = SiteCache(settings.sites, settings.inherited, settings.overflow)
    return Participant(settings, caches[settings.name])
