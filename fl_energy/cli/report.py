import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fl_energy.cli.outputs import require_fitting_name
from fl_energy.errors import InputError

SUMMARY = "write a run's report again, or compare several runs"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run folder")
    parser.add_argument("--out", metavar="FILE", help="the page (default: RUN/report.html, or comparison.html)")
    parser.add_argument(
        "--table",
        choices=["markdown", "latex", "csv"],
        help="print the scores as a table instead, or write it to --out",
    )


def execute(arguments: Namespace) -> None:
    from fl_energy.storage import write_text
    from fl_energy.workflows.report import report, table

    if not arguments.table:
        print(report(*arguments.runs, out=arguments.out))
        return
    text = table(*arguments.runs, form=arguments.table)
    if arguments.out is None:
        print(text, end="")
        return
    out = Path(arguments.out).expanduser()
    require_fitting_name(out, arguments.table)
    if out.exists() and not (out.is_file() and _is_table(out.read_bytes())):
        raise InputError(f"{out} exists and is not an earlier table, so it is left alone. Choose another --out.")
    write_text(out, text)


def _is_table(content: bytes) -> bool:
    earlier = rb"(\| (Run|Method) \|.*\|\n|\\begin\{tabular\}.*\\end\{tabular\}\n|(run,)?method,nrmse,.*)?"
    return re.fullmatch(earlier, content, re.DOTALL) is not None
