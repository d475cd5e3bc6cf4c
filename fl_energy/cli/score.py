from argparse import ArgumentParser, Namespace
from datetime import datetime
from pathlib import Path

from fl_energy.cli.flags import add_fresh_files, call_with_flags, import_little, warn

SUMMARY = "score a run's model, or the forecasts that were issued, on newer readings"

_DRIFTED = 3


def add_arguments(parser: ArgumentParser) -> None:
    add_fresh_files(parser)
    parser.add_argument("--method", metavar="M", help="a method's label (default: that of forecasts)")
    parser.add_argument(
        "--forecasts",
        nargs="+",
        action="extend",
        metavar="PATH",
        help="score these files or folders, and replay nothing",
    )
    parser.add_argument("--issued", action="store_true", help="remote sites score the forecasts that they have kept")
    parser.add_argument("--since", metavar="TIME", help="from this local time on (default: the run's last reading)")
    parser.add_argument("--out", type=Path, metavar="PATH", help="a folder, or a .html file (default: under scores/)")


def execute(arguments: Namespace) -> int:
    import_little(arguments.plugins)

    from fl_energy.reporting.score_display import print_score
    from fl_energy.runs.folder_claim import folder_name
    from fl_energy.workflows.score import score

    name = f"{folder_name(Path(arguments.run).resolve().name)}-{datetime.now():%Y%m%d-%H%M%S}"
    out = arguments.out or Path("scores") / name
    result = call_with_flags(score, arguments, out=out)
    for warning in result.warnings:
        warn(warning)
    print_score(result, out)
    return _DRIFTED if result.drifted else 0
