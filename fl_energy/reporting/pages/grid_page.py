"""A grid's results, on its page and in the terminal."""

from base64 import b64encode
from contextlib import suppress
from pathlib import Path

import yaml

from fl_energy.errors import InputError
from fl_energy.reporting.charts.paper_figures import as_bytes, draw
from fl_energy.reporting.console import print_lines, print_table
from fl_energy.reporting.pages.render import write_page
from fl_energy.reporting.table_rows import keys_of, rows_of
from fl_energy.reporting.tables import cell_of, heading_of
from fl_energy.runs.stored_grid import StoredGrid, short_names
from fl_energy.runs.stored_run import REPORT, scored_on_the_same_rows

_SCORES = ["nrmse", "honest_nrmse", "nmae", "baseline_skill", "nquantile_loss", "coverage", "validation_nrmse"]
_BY_ROUND = ["validation_loss:round", "validation_loss:simulated_seconds"]
_ROWS_PRINTED = 30
_CHOOSING = "To choose among them, go by the validation nRMSE: the best test score of many is partly luck."


def write_grid_page(path: Path, grid: StoredGrid) -> None:
    figures = {}
    for wanted in [*(f"nrmse:{key}" for key in [*grid.keys, "epsilon", "bytes"]), *_BY_ROUND]:
        with suppress(InputError):
            if wanted != "nrmse:epsilon" or "privacy.epsilon" not in grid.keys:
                figures[wanted] = b64encode(as_bytes(draw([grid], wanted), "svg")).decode()
    cells = grid.cells.drop_duplicates("folder")
    write_page(
        path,
        "grid.html",
        interactive=False,
        config=grid.config,
        seeds=len(grid.points[0].runs),
        table=_table(grid, [*_SCORES, "epsilon", "bytes", "seconds", "simulated_seconds"]),
        text_columns=1 + len(keys_of([grid])),
        choosing=_CHOOSING,
        figures=figures,
        warnings=[f"{row.folder}: {row.error}" for row in cells.itertuples() if row.error]
        + _on_rows(grid)
        + grid.warnings,
        settings=yaml.safe_dump(grid.config.model_dump(mode="json"), sort_keys=False, allow_unicode=True),
    )


def print_grid(grid: StoredGrid) -> None:
    table = _table(grid, ["nrmse", "epsilon", "bytes"])
    left_out = max(len(table["Method"]) - _ROWS_PRINTED, 0)
    caption = "Test period, mean over sites and seeds" + f"; {left_out} more rows are in the report" * bool(left_out)
    short = short_names(grid.keys)
    columns = {short.get(name, name): cells[:_ROWS_PRINTED] for name, cells in table.items()}
    print_table(columns, 1 + len(keys_of([grid])), caption)
    print_lines(*(f"Warning: {one}" for one in _on_rows(grid)), _CHOOSING, f"Report: {grid.path / REPORT}")


def _table(grid: StoredGrid, columns: list[str]) -> dict[str, list[str]]:
    rows, keys = rows_of([grid]), keys_of([grid])
    names = ["method", *keys, *(name for name in columns if name in rows and rows[name].notna().any())]
    return {name if name in keys else heading_of(name): list(rows.apply(cell_of, axis=1, name=name)) for name in names}


def _on_rows(grid: StoredGrid) -> list[str]:
    differ = not scored_on_the_same_rows([point.runs[0] for point in grid.points])
    return ["The points were not scored on the same rows, so skill is a fairer guide than nRMSE."] * differ
