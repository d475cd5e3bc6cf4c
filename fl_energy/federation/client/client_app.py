"""The Flower ClientApp: the only code in a run that opens a site's files."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from fl_energy.errors import InputError, Refusal
from fl_energy.federation.client.disk_arrays import release_pages
from fl_energy.federation.client.participant import ACTIONS, MESSAGE_TYPES, Participant
from fl_energy.federation.client.secure_replies import masked_where_due
from fl_energy.federation.client.site_survey import DESCRIBE
from fl_energy.federation.protocol import messages
from fl_energy.federation.protocol.held_weights import held_vector, keep_vector, lacks_weights
from fl_energy.journal import Journal, writing_to
from fl_energy.models.forecaster import single_threaded
from fl_energy.models.networks.network import VECTOR
from fl_energy.runs.site_log import log_and_redact
from fl_energy.training.networks.scheduling import Training, carry_out, together

Delivery = tuple[Message, Context]

# Enough to fill the stacks, and few enough that memory does not grow with the clients of a process.
_CLIENTS_AT_ONCE = 64


class Clients(ClientApp):
    """Flower hands it one message at a time. Our own runtimes hand it all that are for one process."""

    def __init__(
        self,
        participant_for: Callable[[Message, Context], Participant],
        log_for: Callable[[Message, Context], Path],
    ) -> None:
        super().__init__()
        self._participant_for, self._log_for = participant_for, log_for
        # Where the app is unpickled, this imports the modules that register them.
        self._actions = list(ACTIONS.values())
        for message_type in ACTIONS:
            category, _, action = message_type.partition(".")
            getattr(self, category)(action or "default")(self._answer)

    def answer_all(self, deliveries: Sequence[Delivery]) -> list[Message]:
        # Most requests go to every client, and are unpacked once.
        requests: dict[int, messages.SiteRequest | messages.TaskRequest] = {}
        replies = []
        # An inline client runs within the server's round.
        with single_threaded(), writing_to(None):
            for start in range(0, len(deliveries), _CLIENTS_AT_ONCE):
                group = deliveries[start : start + _CLIENTS_AT_ONCE]
                try:
                    replies += carry_out(together(self._reply(*delivery, requests) for delivery in group))
                except Exception as error:
                    replies += [self._failure(*delivery, error, None) for delivery in group]
                release_pages()
        return replies

    def _answer(self, message: Message, context: Context) -> Message:
        return self.answer_all([(message, context)])[0]

    def _reply(
        self, message: Message, context: Context, requests: dict[int, messages.SiteRequest | messages.TaskRequest]
    ) -> Training[Message]:
        participant, key, name = None, id(message.content), message.metadata.message_type
        try:
            # Before its settings are read, which another version may word otherwise.
            if key not in requests and (name == DESCRIBE.name or "protocol" in messages.facts_of(message)):
                messages.require_protocol(
                    message.metadata.dst_node_id, messages.PROTOCOL, messages.protocol_of(message)
                )
            participant = self._participant_for(message, context)
            if name not in MESSAGE_TYPES:
                client = participant.settings.name
                raise Refusal(f"Client {client!r} knows no request {name!r}. Install the server's fl_energy there.")
            kind = MESSAGE_TYPES[name]
            requests[key] = requests.get(key) or kind.request.of(message)
            request = participant.admit(requests[key], kind.sends)
            if isinstance(request, messages.TaskRequest):
                _hold_weights(message, request, participant.paths.held_weights(request.task.method.label))
            journal = Journal() if participant.may_send_logs(request) else None
            work = masked_where_due(participant, kind, request, partial(_act, participant, name, request))
            content = yield from _journaled(work, journal)
            reply = Message(messages.with_logged(content.to_records(), journal), reply_to=message)
            if participant.gate:
                participant.gate.note(request, name, kind.sends, messages.payload_bytes(reply))
            return reply
        except Exception as error:
            return self._failure(message, context, error, participant)

    def _failure(
        self, message: Message, context: Context, error: Exception, participant: Participant | None
    ) -> Message:
        """Only the kind of error leaves."""
        who = f"Client {participant.settings.name!r}" if participant else "A client"
        reason = log_and_redact(error, self._log_for(message, context), who)
        if participant and participant.gate:
            with suppress(InputError):
                participant.gate.note_failure(message.metadata.message_type, error, len(reason))
        code = next(
            (messages.ERROR_CODES[kind] for kind in type(error).__mro__ if kind in messages.ERROR_CODES),
            messages.UNEXPECTED_ERROR,
        )
        return Message(Error(code, reason), reply_to=message)


def _hold_weights(message: Message, request: messages.TaskRequest, folder: Path) -> None:
    if not lacks_weights(message):
        keep_vector(message, folder)
    elif VECTOR not in request.arrays:
        request.arrays[VECTOR] = held_vector(message, folder)


def _journaled(work: Training[messages.Content], journal: Journal | None) -> Training[messages.Content]:
    """Other clients have their turns in between."""
    losses: Any = None
    while True:
        try:
            with writing_to(journal):
                epochs = work.send(losses)
        except StopIteration as end:
            return end.value
        losses = yield epochs


def _act(
    participant: Participant, name: str, request: messages.SiteRequest | messages.TaskRequest
) -> Training[messages.Content]:
    work = ACTIONS[name](participant, request)
    reply = work if isinstance(work, messages.Content) else (yield from work)
    return reply.coarse() if participant.gate and participant.gate.permissions.policy.coarse_scores else reply
