"""How a hub's nodes are doing."""

from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from flwr.app import Message, RecordDict

from fl_energy.deployment.credentials import Invitation
from fl_energy.deployment.node_report import STATUS, NodeReport
from fl_energy.errors import RunError
from fl_energy.federation.protocol.messages import PROTOCOL
from fl_energy.runtime.hub.folder import Hub, Member
from fl_energy.runtime.hub.hub_grid import HubGrid

# A node that is training answers only afterwards, so its last answer stands in.
_SECONDS_TO_ANSWER = 15.0
_NOTICE_OF_EXPIRY = timedelta(days=60)


@dataclass(frozen=True)
class Status:
    """docs/reference/federation.md describes its members."""

    running: bool
    certificate_expires: str
    sites: list[dict[str, Any]]
    problems: list[str]


def coordinator_status(hub: str | Path) -> Status:
    """Ask every node that is connected how it is."""
    of_hub, connections, running = Hub.at(hub), {}, False
    with closing(HubGrid(of_hub, wait=0)) as grid, suppress(RunError):
        met = grid.connections()
        online = [node for node, one in grid.members.items() if met.get(one.id, {}).get("online")]
        asked = [Message(RecordDict(), node, STATUS, ttl=_SECONDS_TO_ANSWER) for node in online]
        for reply in grid.send_and_receive(asked, timeout=_SECONDS_TO_ANSWER):
            with suppress(ValueError, KeyError, TypeError):
                report = NodeReport.of(reply).model_dump(mode="json", exclude={"arrays", "numbers"})
                sites = {"sites": names} if (names := report.pop("sites")) else {}
                of_hub.note(grid.members[reply.metadata.src_node_id].id, report=report, **sites)
        connections, running = grid.connections(), True
    rows = [_row(one, of_hub.heard_of(one.id) | connections.get(one.id, {})) for one in of_hub.members()]
    expires = Invitation.load(of_hub.invitation).expires
    problems = ["The coordinator is not running."] * (not running)
    if expires - datetime.now(UTC) < _NOTICE_OF_EXPIRY:
        problems.append(f"The hub's certificate expires on {expires:%Y-%m-%d}.")
    names = Counter(name for one in of_hub.members() for name in of_hub.heard_of(one.id).get("sites", ()))
    problems += [f"Several nodes have a site named {name!r}." for name, count in names.items() if count > 1]
    problems += [f"{row['site']}: {text}." for row in rows for text in row["problems"] if running]
    return Status(running, expires.isoformat(), rows, problems)


def _row(member: Member, heard: dict[str, Any]) -> dict[str, Any]:
    report, online = heard.get("report", {}), heard.get("online", False)
    newest = report.get("newest_reading") and datetime.fromisoformat(report["newest_reading"])
    conditions = {
        "it is not connected" if heard.get("last_seen") else "it has never connected": not online,
        "its fl_energy speaks another protocol": report.get("protocol", PROTOCOL) != PROTOCOL,
        "its privacy budget is used up": report.get("budget_left") is not None and report["budget_left"] < 1e-3,
        "it has failed to forecast": heard.get("has_failed", False),
        f"its last forecast is {report.get('forecast_status')}": report.get("forecast_status") not in (None, "ok"),
    }
    told = ("version", "run", "newest_reading", "budget_left", "forecast_origin", "clock_ahead")
    return {
        "site": ", ".join(heard.get("sites") or [member.name]),
        "key": member.id,
        "online": online,
        "last_seen": heard.get("last_seen"),
        **{key: report.get(key) for key in told},
        "forecast_status": "failed" if heard.get("has_failed") else report.get("forecast_status"),
        "reading_age_seconds": newest and round((datetime.now(newest.tzinfo) - newest).total_seconds()),
        "last_trouble": heard.get("last_trouble"),
        "last_trouble_at": heard.get("last_trouble_at"),
        "problems": [text for text, holds in conditions.items() if holds] + report.get("problems", []),
    }
