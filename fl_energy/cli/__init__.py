"""The fl-energy command. Each subcommand imports its heavy packages only when it runs."""

import argparse
import atexit
import errno
import gc
import io
import logging
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from fl_energy.errors import InputError, RunError

# A module of this package each, in the order of --help.
COMMANDS = """
    demo inspect weather run forecast neighbours update score join tune report dashboard audit sync submit job
    coordinator node policy ledger
"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fl-energy", description="Federated forecasting of PV, wind and household load.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('fl-energy')}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in COMMANDS.split():
        module = import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute, command=name)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    log, warnings = logging.getLogger("fl_energy"), _Warnings(logging.WARNING)
    log.addHandler(warnings)
    try:
        return _execute(build_parser().parse_args(argv))
    finally:
        log.removeHandler(warnings)


def _execute(arguments: argparse.Namespace) -> int:
    from fl_energy.config.plugins import forgetting_plugin_files
    from fl_energy.small_footprint import collect_seldom

    collect_seldom()
    # The collector would search all imports once more as Python exits, which takes a second.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A job that is stopped should end as tidily as after Ctrl-C.
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with forgetting_plugin_files():
            return arguments.execute(arguments) or 0
    except InputError as error:
        return _complain(str(error), 2)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Keep Python from complaining as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (RunError, OSError) as error:
        # A client's full disk reaches the server as text only.
        is_full = "disk is full" in str(error) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        return _complain(f"{str(error).rstrip('.')}. {_how_to_go_on(arguments)}" if is_full else str(error), 1)
    except KeyboardInterrupt:
        return _complain(f"interrupted. {_how_to_go_on(arguments)}", 130)
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
    return 0


def _how_to_go_on(arguments: argparse.Namespace) -> str:
    again = "To go on, give the same command again."
    if arguments.command not in ("demo", "run", "join", "update") or getattr(arguments, "grid", None):
        return again
    folder = getattr(arguments, "resume", None) or arguments.out
    if folder is None:
        return "A run that has begun goes on with `fl-energy run --resume RUN`."
    # A run that had not begun leaves nothing in its folder.
    has_begun = any(Path(folder).expanduser().glob("*"))
    return f"To go on: fl-energy run --resume {shlex.quote(str(folder))}" if has_begun else again


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from fl_energy.reporting.formats import printable

        print(f"fl-energy: warning: {printable(record.getMessage())}", file=sys.stderr)


def _complain(message: str, status: int) -> int:
    print(f"fl-energy: {message}", file=sys.stderr)
    return status
