"""Runs' scores as a table for a paper."""

import io
import re
from collections.abc import Callable, Sequence

import pandas as pd

from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.evaluation.metrics import BASELINE_SKILL
from fl_energy.reporting import formats
from fl_energy.runs.csv_files import write_csv_to
from fl_energy.runs.seed_scores import DEVIATION
from fl_energy.runs.stored_run import StoredRun, scored_on_the_same_rows

_HEADINGS = {
    "nrmse": "nRMSE",
    "nmae": "nMAE",
    "r2": "R²",
    "skill": "Skill",
    BASELINE_SKILL: "Skill over best baseline",
    "nquantile_loss": "Quantile loss",
    "ncrps": "CRPS",
    "coverage": "Coverage",
}
# Coverage has no best: it should be what the levels promise.
_BEST_OF = dict.fromkeys(("nrmse", "nmae", "nquantile_loss", "ncrps"), "min") | dict.fromkeys(
    ("r2", "skill", BASELINE_SKILL), "max"
)
_LATEX_WORDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "²": "$^2$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # At the start of a row, these would belong to the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
}


def paper_table(runs: Sequence[StoredRun], form: str) -> str:
    scores = _scores(runs)
    if form == "csv":
        write_csv_to(text := io.StringIO(), scores)
        return text.getvalue()
    names = [name for name in ("run", "method") if name in scores]
    shown = [name for name in _HEADINGS if name in scores]
    # Errors on different rows cannot be compared, so each run then has its own best.
    rivals = scores.groupby(lambda _: 0) if scored_on_the_same_rows(runs) else scores.groupby("run")
    bests = {name: rivals[name].transform(best) for name, best in _BEST_OF.items() if name in shown}
    escaped, bold, lay_out = _FORMS[form]
    rows = [[escaped(_HEADINGS.get(name, name.capitalize())) for name in names + shown]]
    for position, row in scores.iterrows():
        cells = [escaped(formats.printable(row[name]).replace("\n", " ")) for name in names]
        for name in shown:
            cell = escaped(formats.score(row, name))
            cells.append(bold(cell) if name in bests and row[name] == bests[name][position] else cell)
        rows.append(cells)
    coarse = [f"Some sites sent coarse scores, of {scores[DIGITS].min():.0f} digits."] if DIGITS in scores else []
    return "\n".join([*lay_out(rows, len(names)), *(f"\n{note}" for note in coarse)]) + "\n"


def _scores(runs: Sequence[StoredRun]) -> pd.DataFrame:
    tables = [run.summary().rename_axis("method").reset_index().assign(run=str(run.path)) for run in runs]
    wanted = ["run"] * (len(runs) > 1) + ["method"] + [name + end for name in _HEADINGS for end in ("", DEVIATION)]
    return pd.concat(tables, ignore_index=True).filter([*wanted, DIGITS]).dropna(axis=1, how="all")


def _markdown(rows: list[list[str]], names: int) -> list[str]:
    rule = [":--"] * names + ["--:"] * (len(rows[0]) - names)
    return [f"| {' | '.join(cells)} |" for cells in (rows[0], rule, *rows[1:])]


def _latex(rows: list[list[str]], names: int) -> list[str]:
    header, *body = (" & ".join(cells) + r" \\" for cells in rows)
    columns = "l" * names + "r" * (len(rows[0]) - names)
    return [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]


_FORMS: dict[str, tuple[Callable[[str], str], Callable[[str], str], Callable[[list[list[str]], int], list[str]]]] = {
    "markdown": (lambda text: re.sub(r"[\\`*_\[\]<>|~&$]", r"\\\g<0>", text), "**{}**".format, _markdown),
    "latex": (lambda text: text.translate(str.maketrans(_LATEX_WORDS)), r"\textbf{{{}}}".format, _latex),
}
FORMS = (*_FORMS, "csv")
