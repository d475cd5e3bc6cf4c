"""ClientApps that know every action: those of the survey, of scoring and of each scheme."""

import uuid
from collections.abc import Callable
from functools import lru_cache, partial

from flwr.app import Context, Message

from fl_energy.config.plugin_parcel import Parcel
from fl_energy.federation import schemes  # noqa: F401
from fl_energy.federation.client import site_offers, site_scores, site_state  # noqa: F401
from fl_energy.federation.client.client_app import Clients
from fl_energy.federation.client.participant import ACTIONS, ClientSettings, Participant


def client_app_for(participant_for: Callable[[Message, Context], Participant]) -> Clients:
    return Clients(ACTIONS, participant_for)


def build_client_app(clients: list[ClientSettings], plugins: Parcel) -> Clients:
    """One app for all simulated clients. A node's `partition-id` says which of them it is."""
    return client_app_for(partial(_simulated_participant, uuid.uuid4().hex, clients, plugins))


@lru_cache(maxsize=1)
def _participants(app_id: str) -> dict[str, Participant]:
    """Per process, because Flower's runtime unpickles the app anew for every message."""
    return {}


def _simulated_participant(
    app_id: str, clients: list[ClientSettings], plugins: Parcel, _: Message, context: Context
) -> Participant:
    plugins.open()
    settings, known = clients[int(context.node_config["partition-id"])], _participants(app_id)
    if settings.name not in known:
        known[settings.name] = Participant(settings)
    return known[settings.name]
