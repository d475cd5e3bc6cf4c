"""The Flower ClientApp: the only code in a run that opens a site's files."""

import traceback
import uuid
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from fl_energy.errors import InputError, RunError
from fl_energy.federation import schemes, scoring, survey  # noqa: F401 (they register their actions)
from fl_energy.federation.messages import ERROR_CODES, UNEXPECTED_ERROR, Content
from fl_energy.federation.participant import ACTIONS, ClientSettings, Participant
from fl_energy.models.base import single_threaded
from fl_energy.training.scheduling import Training, carry_out, together

Delivery = tuple[Message, Context]

# Enough to fill the stacks, and few enough that memory does not grow with the clients of a process.
_CLIENTS_AT_ONCE = 64


class Clients(ClientApp):
    """Flower hands it one message at a time. Our own runtimes hand it all that are for one process."""

    def __init__(self, participant_for: Callable[[Message, Context], Participant]) -> None:
        super().__init__()
        self._participant_for = participant_for
        for message_type in ACTIONS:
            category, _, action = message_type.partition(".")
            getattr(self, category)(action or "default")(self._answer)

    def answer_all(self, deliveries: Sequence[Delivery]) -> list[Message]:
        # Most requests go to every client, and are unpacked once.
        requests: dict[int, Content] = {}
        replies = []
        with single_threaded():
            for start in range(0, len(deliveries), _CLIENTS_AT_ONCE):
                group = deliveries[start : start + _CLIENTS_AT_ONCE]
                try:
                    replies += carry_out(together(self._reply(*delivery, requests) for delivery in group))
                except Exception as error:
                    replies += [_failure(message, error) for message, _ in group]
        return replies

    def _answer(self, message: Message, context: Context) -> Message:
        return self.answer_all([(message, context)])[0]

    def _reply(self, message: Message, context: Context, requests: dict[int, Content]) -> Training[Message]:
        try:
            if id(message.content) not in requests:
                requests[id(message.content)] = Content.of(message)
            action = ACTIONS[message.metadata.message_type]
            work = action(self._participant_for(message, context), requests[id(message.content)])
            reply = work if isinstance(work, Content) else (yield from work)
            return Message(reply.to_records(), reply_to=message)
        except Exception as error:
            return _failure(message, error)


def build_client_app(clients: list[ClientSettings]) -> Clients:
    """One app for all simulated clients. A node's `partition-id` says which of them it is."""
    return Clients(partial(_simulated_participant, uuid.uuid4().hex, clients))


def _failure(message: Message, error: Exception) -> Message:
    explained = isinstance(error, InputError | RunError)
    cause = str(error) if explained else "".join(traceback.format_exception(error))
    code = ERROR_CODES[type(error)] if isinstance(error, InputError) else UNEXPECTED_ERROR
    return Message(Error(code, cause), reply_to=message)


@lru_cache(maxsize=1)
def _participants(app_id: str) -> dict[str, Participant]:
    """Per process, because Flower's runtime unpickles the app anew for every message."""
    return {}


def _simulated_participant(app_id: str, clients: list[ClientSettings], _: Message, context: Context) -> Participant:
    settings, known = clients[int(context.node_config["partition-id"])], _participants(app_id)
    if settings.name not in known:
        known[settings.name] = Participant(settings)
    return known[settings.name]
