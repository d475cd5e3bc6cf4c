"""The Flower ClientApp: the only code in a run that opens a site's files."""

import traceback
from collections.abc import Callable, Mapping, Sequence

from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp

from fl_energy.errors import InputError, RunError
from fl_energy.federation.client.participant import Action, Participant
from fl_energy.federation.protocol.messages import ERROR_CODES, UNEXPECTED_ERROR, Content
from fl_energy.models.forecaster import single_threaded
from fl_energy.training.scheduling import Training, carry_out, together

Delivery = tuple[Message, Context]

# Enough to fill the stacks, and few enough that memory does not grow with the clients of a process.
_CLIENTS_AT_ONCE = 64


class Clients(ClientApp):
    """Flower hands it one message at a time. Our own runtimes hand it all that are for one process."""

    def __init__(
        self, actions: Mapping[str, Action], participant_for: Callable[[Message, Context], Participant]
    ) -> None:
        super().__init__()
        self._actions, self._participant_for = actions, participant_for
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
                    replies += [_failure(message, error) for message, _ in group]
        return replies

    def _answer(self, message: Message, context: Context) -> Message:
        return self.answer_all([(message, context)])[0]

    def _reply(self, message: Message, context: Context, requests: dict[int, Content]) -> Training[Message]:
        try:
            if id(message.content) not in requests:
                requests[id(message.content)] = Content.of(message)
            action = self._actions[message.metadata.message_type]
            request = requests[id(message.content)]
            work = action(self._participant_for(message, context).turn_to(request), request)
            reply = work if isinstance(work, Content) else (yield from work)
            return Message(reply.to_records(), reply_to=message)
        except Exception as error:
            return _failure(message, error)


def _failure(message: Message, error: Exception) -> Message:
    explained = isinstance(error, InputError | RunError)
    cause = str(error) if explained else "".join(traceback.format_exception(error))
    code = ERROR_CODES[type(error)] if isinstance(error, InputError) else UNEXPECTED_ERROR
    return Message(Error(code, cause), reply_to=message)
