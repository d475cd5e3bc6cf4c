"""ClientApps that know every action: those of the survey, of scoring and of each scheme."""

import uuid
from collections.abc import Callable
from functools import lru_cache, partial

from flwr.app import Context, Message

from fl_energy.config.plugin_parcel import Parcel
from fl_energy.federation import schemes  # noqa: F401
from fl_energy.federation.client import site_offers, site_scores, site_state  # noqa: F401
from fl_energy.federation.client.client_app import Clients
from fl_energy.federation.client.participant import ACTIONS, ClientSettings, Participant, SiteCache


def client_app_for(participant_for: Callable[[Message, Context], Participant]) -> Clients:
    return Clients(ACTIONS, participant_for)


def build_client_app(clients_by_run: dict[str, list[ClientSettings]], plugins: Parcel) -> Clients:
    """One app for all simulated clients. A node's `partition-id` says which of them it is, and a message which run."""
    return client_app_for(partial(_simulated_participant, uuid.uuid4().hex, clients_by_run, plugins))


@lru_cache(maxsize=1)
def _caches(app_id: str) -> dict[str, SiteCache]:
    """Per process, because Flower's runtime unpickles the app anew for every message."""
    return {}


def _simulated_participant(
    app_id: str, clients_by_run: dict[str, list[ClientSettings]], plugins: Parcel, message: Message, context: Context
) -> Participant:
    plugins.open()
    settings = clients_by_run[message.metadata.group_id][int(context.node_config["partition-id"])]
    caches = _caches(app_id)
    if settings.name not in caches:
        caches[settings.name] = SiteCache(settings.sites, settings.inherited)
    return Participant(settings, caches[settings.name])
