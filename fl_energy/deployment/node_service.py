"""A node at work: one process, which answers its hub and never gives up on it."""

import logging
import os
import time
from contextlib import suppress

from flwr.app import ConfigRecord, Context, Message, RecordDict

from fl_energy.config.policy import POLICY, load_policy
from fl_energy.config.schemes import Sends
from fl_energy.deployment.alone import Alone
from fl_energy.deployment.credentials import Invitation, load_key
from fl_energy.deployment.node_report import STATUS
from fl_energy.deployment.self_check import report_of
from fl_energy.errors import InputError
from fl_energy.federation.protocol.messages import payload_bytes
from fl_energy.runs.ledger_file import LEDGER
from fl_energy.runs.site_home import SiteHome
from fl_energy.runs.site_ledger import Ledger
from fl_energy.runtime.hub.fleet_line import FleetLine, LineDown
from fl_energy.runtime.hub.folder import INVITATION
from fl_energy.runtime.superlink.worker import LoadedCode
from fl_energy.storage import write_text
from fl_energy.workflows.node_worker import LastingNode
from fl_energy.workflows.remote.far_forecasts import FORECAST, FORECAST_AND_SEND, OFFER

log = logging.getLogger("fl_energy")
_LONGEST_PAUSE = 5.0
# A hub that restarts is back sooner.
_SECONDS_UNTIL_ALONE = 10.0
_NOTABLE_SECONDS = 5.0
_OF_A_MORNING = (OFFER.name, FORECAST.name, FORECAST_AND_SEND.name)


class Node:
    def __init__(self, home: SiteHome, quiet: bool) -> None:
        settings, invitation = home.node_settings(), Invitation.load(home.root / INVITATION)
        load_policy(policy := home.root / POLICY)
        self._config = {
            "data": str(settings.data),
            "weather": str(settings.weather or ""),
            "policy": str(policy),
            "plugins": os.pathsep.join(settings.plugins),
        }
        self._home, self._quiet, self._address = home, quiet, invitation.address
        self._clients, self._alone = LastingNode(LoadedCode(time.time_ns()), has_own_home=True), Alone(home)
        self._line = FleetLine(invitation.address, invitation.certificate, load_key(home.private_key))
        self._reached = time.monotonic()
        # Why the line is down, or None while it is up.
        self._cause: str | None = ""

    def close(self) -> None:
        self._line.close()

    def take_a_turn(self) -> None:
        """Answer a message, wait for one, or try the line again. Nothing that goes wrong ends the node."""
        try:
            self._line.connect()
            if self._cause is not None:
                self._on_connected()
            self._reached, self._cause = time.monotonic(), None
            self._line.serve_next(self.answer)
            return
        except LineDown as error:
            if str(error) != self._cause:
                log.warning("No line to the coordinator at %s: %s. This node keeps trying.", self._address, error)
            self._cause = str(error)
        except Exception as error:
            log.warning("A message could not be answered: %r", error)
        if (silent := time.monotonic() - self._reached) > _SECONDS_UNTIL_ALONE:
            try:
                self._alone.forecast_if_due()
            except Exception as error:
                log.warning(
                    "This node cannot forecast alone: %s", error if isinstance(error, InputError) else repr(error)
                )
        time.sleep(min(0.5 + silent / 10, _LONGEST_PAUSE))

    def answer(self, message: Message, header: ConfigRecord) -> Message:
        if message.metadata.message_type != STATUS:
            of_run = {key: str(value) for key, value in header.items()}
            context = Context(0, message.metadata.dst_node_id, {**self._config}, RecordDict(), {**of_run})
            reply = self._clients.answer(message, context)
            if reply.has_error() and message.metadata.message_type in _OF_A_MORNING:
                write_text(self._home.warnings, f"The forecast here is an earlier one. {reply.error.reason}\n")
            return reply
        report = report_of(self._home, self._line.seconds_ahead)
        reply, client = Message(report.to_records(), reply_to=message), next(iter(report.sites), "")
        # The report says so if the ledger cannot be used.
        with suppress(InputError):
            Ledger(self._home.root / LEDGER).note(client, "", "", STATUS, Sends.STATUS, payload_bytes(reply))
        return reply

    def _on_connected(self) -> None:
        if not self._quiet:
            print(f"Connected to the coordinator at {self._address}.", flush=True)
        if abs(ahead := self._line.seconds_ahead) > _NOTABLE_SECONDS:
            side = "ahead of" if ahead > 0 else "behind"
            log.warning("This machine's clock is %.0f s %s the coordinator's. Set it by NTP.", abs(ahead), side)
