import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fl_energy.cli.flags import add_fresh_files, call_with_flags, import_little

SUMMARY = "forecast from a saved run and fresh readings"


def add_arguments(parser: ArgumentParser) -> None:
    add_fresh_files(parser)
    parser.add_argument(
        "--now", metavar="TIME", help="forecast as at this local time (default: as late as the files allow)"
    )
    parser.add_argument("--method", metavar="M", help="a method's label (default: the best on validation)")
    parser.add_argument("--strict", action="store_true", help="exit with 2 where a site's status would not be ok")
    parser.add_argument(
        "--total", action="store_true", help="in a run without a total: add the sum of all sites, as the site 'total'"
    )
    parser.add_argument(
        "--local-time",
        nargs="?",
        const=True,
        default=False,
        metavar="TZ",
        help="times in the sites' zone, or in this one",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="a .csv, .json or .parquet file (default: standard output)"
    )


def execute(arguments: Namespace) -> None:
    from fl_energy.runs.csv_files import write_csv_to
    from fl_energy.workflows.fresh.forecast_files import require_writable, write_forecast

    if out := arguments.out:
        require_writable(out)

    import_little(arguments.plugins)

    from fl_energy.workflows.forecast import forecast

    table = call_with_flags(forecast, arguments)
    if out:
        write_forecast(out, table)
    else:
        write_csv_to(sys.stdout, table)
