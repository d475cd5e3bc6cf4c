import json
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import asdict

from fl_energy.cli.flags import require_flags_of_action

SUMMARY = "make, serve and look after the hub of a federation"
_NOT_RUNNING, _IN_TROUBLE = 1, 3


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "action",
        choices=["init", "serve", "status", "admit", "remove"],
        help="make a hub, run it, show its nodes, let one in, or shut one out",
    )
    parser.add_argument("hub", metavar="HUB", help="the hub's folder")
    parser.add_argument("key", nargs="?", metavar="KEY.pub", help="admit, remove: a node's public key")
    parser.add_argument("--host", metavar="NAME", help="init: the name or IP address at which sites reach this machine")
    parser.add_argument("--port", type=int, metavar="N", help="init: the port that sites call (default: 8443)")
    parser.add_argument("--json", action="store_true", default=None, help="status: print JSON")


def execute(arguments: Namespace) -> int:
    needed = {"init": ["--host"], "admit": ["KEY.pub"], "remove": ["KEY.pub"]}
    given = {"--host": arguments.host, "--port": arguments.port, "--json": arguments.json, "KEY.pub": arguments.key}
    require_flags_of_action(arguments, given, needed, optional={"init": ["--port"], "status": ["--json"]})
    if arguments.action == "status":
        return _show_status(arguments.hub, arguments.json)
    from fl_energy.deployment import coordinator

    if arguments.action == "init":
        port = coordinator.USUAL_PORT if arguments.port is None else arguments.port
        coordinator.init_coordinator(arguments.hub, arguments.host, port)
    elif arguments.action == "serve":
        with suppress(KeyboardInterrupt):
            coordinator.serve_coordinator(arguments.hub)
    elif arguments.action == "admit":
        print(f"Admitted the key {coordinator.admit(arguments.hub, arguments.key)}.")
    else:
        print(f"Removed the key {coordinator.remove(arguments.hub, arguments.key)}.")
    return 0


def _show_status(hub: str, as_json: bool) -> int:
    from fl_energy.deployment.status import coordinator_status
    from fl_energy.reporting.status_display import print_status

    status = coordinator_status(hub)
    if as_json:
        print(json.dumps(asdict(status), indent=2))
    else:
        print_status(status.sites, status.problems, status.certificate_expires)
    return _NOT_RUNNING if not status.running else _IN_TROUBLE if status.problems else 0
