import threading
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from fl_energy.cli.flags import call_with_flags
from fl_energy.cli.job import add_address_flag

SUMMARY = "watch runs, grids and studies in a browser"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="everything below it is shown")
    parser.add_argument("--port", type=int, metavar="N", help="on 127.0.0.1 (default: 6006, or the next that is free)")
    parser.add_argument("--job", metavar="ID", help="also follow this job on a cluster, through a copy in FOLDER")
    add_address_flag(parser)


def execute(arguments: Namespace) -> None:
    from fl_energy.reporting.formats import printable
    from fl_energy.workflows.dashboard import dashboard

    with suppress(KeyboardInterrupt), call_with_flags(dashboard, arguments) as urls:
        for title, url in urls.items():
            print(f"{printable(title)}: {url}", flush=True)
        threading.Event().wait()
