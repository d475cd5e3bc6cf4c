import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from fl_energy.cli.flags import DATA_FLAGS, add_flags, experiment_from, overrides_from, warn
from fl_energy.cli.outputs import require_fitting_name
from fl_energy.errors import InputError

if TYPE_CHECKING:
    from fl_energy.config.experiment import Experiment

SUMMARY = "show how files are read, and what looks wrong in them"

_PAGE = "inspection.html"
_AFTER_READING = ("--resample", "--train", "--weather", "--weather-timezone")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="PATH", help="a file or folder of readings, or an experiment file")
    add_flags(parser, DATA_FLAGS)
    parser.add_argument("--csv", action="store_true", help="print the readings as read, and nothing else")
    parser.add_argument("--out", metavar="FILE", help=f"the page (default: {_PAGE}), or with --csv the readings' file")


def execute(arguments: Namespace) -> None:
    experiment = experiment_from(arguments.source, overrides_from(arguments, DATA_FLAGS))
    if arguments.csv:
        _write_readings(experiment, arguments)
        return

    from fl_energy.reporting.inspection_display import print_inspection
    from fl_energy.workflows.inspect import inspect

    page = arguments.out or _PAGE
    inspection = inspect(experiment=experiment, out=page)
    print_inspection(inspection)
    print(f"Plots: {page}")
    if inspection.unusable:
        raise InputError(" ".join(f"Site {name!r} cannot be used: {why}" for name, why in inspection.unusable.items()))


def _write_readings(experiment: "Experiment", arguments: Namespace) -> None:
    from fl_energy.runs.csv_files import write_csv, write_csv_to
    from fl_energy.workflows.inspect import readings

    out = arguments.out and Path(arguments.out).expanduser()
    if out:
        require_fitting_name(out, "csv")
        _require_replaceable(out, experiment)
    table = readings(experiment=experiment)
    if unused := [flag for flag in _AFTER_READING if getattr(arguments, DATA_FLAGS[flag][0])]:
        warn(f"--csv gives the readings as read, so it does not apply {', '.join(unused)}.")
    if out:
        write_csv(out, table)
    else:
        write_csv_to(sys.stdout, table)


def _require_replaceable(out: Path, experiment: "Experiment") -> None:
    """A site's own file may well have the columns of an earlier output."""
    from fl_energy.data.sites.discovery import find_sites
    from fl_energy.data.sites.parts import files_of
    from fl_energy.data.sites.weather_files import files_of_weather

    if not out.exists():
        return
    sites = {(site.file, site.parts, site.weather): site for site in find_sites(experiment.data)}.values()
    inputs = {file for site in sites for file in (*files_of(site), *files_of_weather(site))}
    if any(file.exists() and file.samefile(out) for file in inputs):
        raise InputError(f"{out} is one of the files that are read, so it is left alone. Choose another --out.")
    if not out.is_file() or out.read_bytes().partition(b"\n")[0] not in (b"", b"time,value", b"site,time,value"):
        raise InputError(f"{out} exists and is not from an earlier --csv, so it is left alone. Choose another --out.")
