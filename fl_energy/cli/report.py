import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fl_energy.cli.outputs import require_fitting_name
from fl_energy.errors import InputError

SUMMARY = "write a report again, compare runs, or make a table or a figure for a paper"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="the folder of a run or a grid")
    parser.add_argument(
        "--out", metavar="FILE", help="the file to write (default for a page: RUN/report.html, or comparison.html)"
    )
    parser.add_argument(
        "--table",
        choices=["markdown", "latex", "csv"],
        help="print the scores as a table instead, or write it to --out",
    )
    parser.add_argument("--columns", metavar="C,C", help="the table's columns, such as nrmse,epsilon,bytes")
    parser.add_argument("--against", metavar="METHOD", help="mark in the table what differs significantly from it")
    parser.add_argument(
        "--figure", metavar="METRIC:KEY", help="draw a score against a key or a cost, or a loss by round, to --out"
    )


def execute(arguments: Namespace) -> None:
    from fl_energy.storage import write_text
    from fl_energy.workflows.report import figure, report, table

    if flags := [f"--{name}" for name in ("columns", "against") if getattr(arguments, name) and not arguments.table]:
        raise InputError(f"{flags[0]} is for a table. Give --table too.")
    if arguments.figure:
        if arguments.table or not arguments.out:
            raise InputError("--figure needs a file of its own. Give --out FILE.pdf, .svg or .png, and no --table.")
        figure(*arguments.runs, of=arguments.figure, out=arguments.out)
        print(arguments.out)
        return
    if not arguments.table:
        print(report(*arguments.runs, out=arguments.out))
        return
    text = table(*arguments.runs, form=arguments.table, columns=arguments.columns or (), against=arguments.against)
    if arguments.out is None:
        print(text, end="")
        return
    out = Path(arguments.out).expanduser()
    require_fitting_name(out, arguments.table)
    if out.exists() and not (out.is_file() and _is_table(out.read_bytes())):
        raise InputError(f"{out} exists and is not an earlier table, so it is left alone. Choose another --out.")
    write_text(out, text)


def _is_table(content: bytes) -> bool:
    earlier = r"\| (Run|Method) \|.*\|\n|\\begin\{tabular\}.*\\end\{tabular\}\n"
    notes = r"(\n(Some sites sent|Methods that failed|\S+ Lower and)[^\n]*\n)*"
    return re.fullmatch(f"(({earlier}){notes}|(run,)?method,.*)?".encode(), content, re.DOTALL) is not None
