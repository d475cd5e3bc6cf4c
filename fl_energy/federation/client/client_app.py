"""The Flower ClientApp: the only code in a run that opens a site's files."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from fl_energy.errors import InputError, Refusal
from fl_energy.federation.client.participant import SENDS, Action, Participant
from fl_energy.federation.client.site_survey import DESCRIBE
from fl_energy.federation.protocol.messages import (
    ERROR_CODES,
    PROTOCOL,
    UNEXPECTED_ERROR,
    Content,
    payload_bytes,
    protocol_mismatch,
    protocol_of,
)
from fl_energy.models.forecaster import single_threaded
from fl_energy.runs.site_log import kind_of
from fl_energy.training.networks.scheduling import Training, carry_out, together

Delivery = tuple[Message, Context]

# Enough to fill the stacks, and few enough that memory does not grow with the clients of a process.
_CLIENTS_AT_ONCE = 64


class Clients(ClientApp):
    """Flower hands it one message at a time. Our own runtimes hand it all that are for one process."""

    def __init__(
        self,
        actions: Mapping[str, Action],
        participant_for: Callable[[Message, Context], Participant],
        log_for: Callable[[Message, Context], Path],
    ) -> None:
        super().__init__()
        self._actions, self._participant_for, self._log_for = actions, participant_for, log_for
        for message_type in actions:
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
                    replies += [self._failure(*delivery, error, None) for delivery in group]
        return replies

    def _answer(self, message: Message, context: Context) -> Message:
        return self.answer_all([(message, context)])[0]

    def _reply(self, message: Message, context: Context, requests: dict[int, Content]) -> Training[Message]:
        participant, kind = None, message.metadata.message_type
        try:
            if id(message.content) not in requests:
                requests[id(message.content)] = Content.of(message)
            request = requests[id(message.content)]
            # Before its settings are read, which another version may word otherwise.
            if (kind == DESCRIBE or "protocol" in request.facts) and (theirs := protocol_of(request.facts)) != PROTOCOL:
                raise Refusal(protocol_mismatch(message.metadata.dst_node_id, PROTOCOL, theirs))
            participant = self._participant_for(message, context)
            if kind not in self._actions:
                name = participant.settings.name
                raise Refusal(f"Client {name!r} knows no request {kind!r}. Install the server's fl_energy there.")
            participant.admit(request, SENDS[kind])
            work = self._actions[kind](participant.turn_to(request), request)
            content = work if isinstance(work, Content) else (yield from work)
            if kind == DESCRIBE:
                content = replace(content, facts=content.facts | {"protocol": PROTOCOL})
            if participant.gate:
                content = participant.gate.let_out(content)
            reply = Message(content.to_records(), reply_to=message)
            if participant.gate:
                participant.gate.note(request, kind, SENDS[kind], payload_bytes(reply))
            return reply
        except Exception as error:
            return self._failure(message, context, error, participant)

    def _failure(
        self, message: Message, context: Context, error: Exception, participant: Participant | None
    ) -> Message:
        """Only the kind of error leaves."""
        who = f"Client {participant.settings.name!r}" if participant else "A client"
        reason = kind_of(error, self._log_for(message, context), who)
        if participant and participant.gate:
            with suppress(InputError):
                participant.gate.note_failure(message.metadata.message_type, error, len(reason))
        code = next((ERROR_CODES[kind] for kind in type(error).__mro__ if kind in ERROR_CODES), UNEXPECTED_ERROR)
        return Message(Error(code, reason), reply_to=message)
