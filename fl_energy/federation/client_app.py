"""The Flower ClientApp: the only code in a run that opens a site's files."""

import traceback
import uuid
from functools import lru_cache, partial

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from fl_energy.errors import InputError
from fl_energy.federation import schemes, scoring, survey  # noqa: F401 (they register their actions)
from fl_energy.federation.messages import ERROR_CODES, UNEXPECTED_ERROR, Content
from fl_energy.federation.participant import ACTIONS, ClientSettings, Participant
from fl_energy.models.base import single_threaded


def build_client_app(clients: list[ClientSettings]) -> ClientApp:
    """One app for all simulated clients. A node's `partition-id` says which of them it is."""
    app, app_id = ClientApp(), uuid.uuid4().hex
    for message_type in ACTIONS:
        category, _, action = message_type.partition(".")
        getattr(app, category)(action or "default")(partial(_answer, app_id, clients))
    return app


@lru_cache(maxsize=1)
def _participants(app_id: str) -> dict[str, Participant]:
    """Per process, because Flower's runtime unpickles the app anew for every message."""
    return {}


def _answer(app_id: str, clients: list[ClientSettings], message: Message, context: Context) -> Message:
    settings = clients[int(context.node_config["partition-id"])]
    participant = _participants(app_id).setdefault(settings.name, Participant(settings))
    try:
        with single_threaded():
            reply = ACTIONS[message.metadata.message_type](participant, Content.of(message))
    except InputError as error:
        return Message(Error(ERROR_CODES[type(error)], str(error)), reply_to=message)
    except Exception:
        return Message(Error(UNEXPECTED_ERROR, traceback.format_exc()), reply_to=message)
    return Message(reply.to_records(), reply_to=message)
