"""Text and tables in the terminal. All goes in as Text, so that rich never reads a name as markup."""

from collections.abc import Iterable, Mapping

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fl_energy.reporting.formats import printable


def print_lines(*lines: str, style: str = "", console: Console | None = None) -> None:
    (console or Console()).print(Text(printable("\n".join(lines)), style), soft_wrap=True)


def print_table(
    columns: Mapping[str, Iterable[object]], text_columns: int = 1, caption: str | None = None, compact: bool = True
) -> None:
    """`columns` has the cells by heading. The first `text_columns` may wrap, and the rest are set as numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=compact, caption=caption)
    for heading in list(columns)[:text_columns]:
        table.add_column(heading, overflow="fold")
    for heading in list(columns)[text_columns:]:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in zip(*columns.values(), strict=True):
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console().print(table)
