import os
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from fl_energy.cli.flags import require_flags_of_action

SUMMARY = "make and serve a site's node in a federation"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("action", choices=["init", "serve"], help="make a node's home and key, or run the node")
    parser.add_argument("home", metavar="HOME", help="the node's folder")
    parser.add_argument("--invitation", metavar="FILE", help="init: the coordinator's invitation.json")
    parser.add_argument("--data", metavar="PATH", help="init: the file or folder that has this site's readings")
    parser.add_argument("--weather", metavar="PATH", help="init: its weather, if sites.csv names none")
    parser.add_argument(
        "--weather-from", metavar="DAY", help="init: have it fetch its weather from Open-Meteo, from this day on"
    )
    parser.add_argument("--weather-url", metavar="URL", help="init: another address of that service")
    parser.add_argument("--policy", metavar="FILE", help="init: its policy (default: a careful one)")
    parser.add_argument(
        "--plugin", action="append", metavar="FILE", help="init: a plug-in that it may run; may be repeated"
    )


def execute(arguments: Namespace) -> None:
    names = ("invitation", "data", "weather", "weather_from", "weather_url", "policy", "plugin")
    given = {f"--{name.replace('_', '-')}": getattr(arguments, name) for name in names}
    require_flags_of_action(arguments, given, {"init": ["--invitation", "--data"]}, optional={"init": list(given)})
    # Arrow reads this as it loads. Its own allocator would keep all that a run has freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from fl_energy.deployment.node import init_node, serve_node

    if arguments.action == "init":
        init_node(
            arguments.home,
            arguments.invitation,
            arguments.data,
            weather=arguments.weather,
            weather_from=arguments.weather_from,
            weather_url=arguments.weather_url,
            policy=arguments.policy,
            plugins=arguments.plugin or (),
        )
        return
    with suppress(KeyboardInterrupt):
        serve_node(arguments.home)
