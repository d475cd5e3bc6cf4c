"""Runs' scores as a table for a paper."""

import io
import re
from collections.abc import Callable, Sequence

import pandas as pd

from fl_energy.errors import InputError, suggestion
from fl_energy.evaluation.disclosure import DIGITS
from fl_energy.evaluation.metrics import BASELINE_SKILL
from fl_energy.reporting import formats
from fl_energy.reporting.table_rows import DIFFERENCE, IDLE, ON_OTHER_ROWS, P_VALUE, POINT, keys_of, rows_of, same_rows
from fl_energy.runs.csv_files import write_csv_to
from fl_energy.runs.seed_scores import DEVIATION
from fl_energy.runs.stored_run import StoredRun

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
_OTHER_HEADINGS = {"rmse": "RMSE", "mae": "MAE", "validation_nrmse": "Validation nRMSE", P_VALUE: "p"}
_OTHER_HEADINGS |= {
    "crps": "CRPS, in the readings' unit",
    "quantile_loss": "Quantile loss, in the readings' unit",
    "bytes": "Traffic",
    "seconds": "Training",
    "simulated_seconds": "Simulated time",
    "honest_nrmse": "Honest sites' nRMSE",
}
_LEVEL = 0.05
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
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "µ": r"$\mu$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # At the start of a row, these would belong to the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
}


def paper_table(runs: Sequence[StoredRun], form: str, columns: Sequence[str] = (), against: str | None = None) -> str:
    """The grid's keys and the method come first, whatever the `columns`."""
    scores, keys = rows_of(runs, against), keys_of(runs)
    names = ["run"] * (len(runs) > 1) + ["method", *keys]
    shown = _shown(scores, columns, names)
    if form == "csv":
        write_csv_to(text := io.StringIO(), _as_csv(scores, names, shown))
        return text.getvalue()
    # Errors on different rows cannot be compared, so each set of rows has its own best.
    rivals = scores.groupby(same_rows(scores))
    bests = {name: rivals[name].transform(best) for name, best in _BEST_OF.items() if name in shown}
    escaped, bold, lay_out = _FORMS[form]
    rows = [[escaped(name if name in keys else heading_of(name)) for name in names + shown]]
    for position, row in scores.iterrows():
        cells = [escaped(formats.printable(cell_of(row, name)).replace("\n", " ")) for name in names + shown]
        for at, name in enumerate(shown, len(names)):
            cells[at] = bold(cells[at]) if name in bests and row[name] == bests[name][position] else cells[at]
        if row.get(P_VALUE, 1) < _LEVEL:
            marked = len(names) + shown.index("nrmse") if "nrmse" in shown else names.index("method")
            cells[marked] += escaped("†" if row[DIFFERENCE] < 0 else "‡")
        rows.append(cells)
    notes = [f"{ON_OTHER_ROWS}. Each set of readings has its own best."] * (rivals.ngroups > 1)
    notes += _notes(runs, scores, against)
    return "\n".join([*lay_out(rows, len(names)), *(f"\n{escaped(note)}" for note in notes)]) + "\n"


def heading_of(name: str) -> str:
    return (_HEADINGS | _OTHER_HEADINGS).get(name, name.replace("_", " ").capitalize())


def cell_of(row: pd.Series, name: str) -> str:
    value = row[name]
    if name in row[IDLE] or (name not in row[POINT].values and name in ("epsilon", P_VALUE) and pd.isna(value)):
        return "-"
    if name in row[POINT].values or isinstance(value, str):
        return formats.setting(row[POINT].values.get(name, value) if name != "model" else value)
    if pd.isna(value):
        return "n/a"
    by_start = {
        "bytes": formats.size,
        "seconds": formats.duration,
        "simulated": formats.duration,
        "epsilon": formats.epsilon,
        "rounds": "{:.0f}".format,
    }
    plain = by_start.get(name.partition("_")[0]) or {P_VALUE: "{:.2g}".format}.get(name)
    return plain(value) if plain else formats.score(row, name)


def _shown(scores: pd.DataFrame, columns: Sequence[str], names: list[str]) -> list[str]:
    known = [name for name in scores if not (name.endswith(DEVIATION) or name in (POINT, IDLE, DIGITS, "run"))]
    for name in columns:
        if name not in known:
            raise InputError(f"--columns: there is no column {name!r}. {suggestion(name, known)}")
    usual = [name for name in _HEADINGS if name in scores and scores[name].notna().any()]
    return [name for name in dict.fromkeys(columns or usual) if name not in names]


def _as_csv(scores: pd.DataFrame, names: list[str], shown: list[str]) -> pd.DataFrame:
    keys = {
        key: scores.apply(cell_of, axis=1, name=key).replace("-", "") for key in names if key not in ("run", "method")
    }
    spreads = [name + end for name in shown for end in ("", DEVIATION)]
    table = scores.assign(**keys).filter(list(dict.fromkeys([*names, *spreads, DIFFERENCE, P_VALUE, DIGITS])))
    return table.drop(columns=[name for name in table if name not in shown and table[name].isna().all()])


def _notes(runs: Sequence[StoredRun], scores: pd.DataFrame, against: str | None) -> list[str]:
    notes = [f"Some sites sent coarse scores, of {scores[DIGITS].min():.0f} digits."] if DIGITS in scores else []
    notes += [f"Methods that failed in {run.path.name} are left out." for run in runs if run.status == "failed"]
    if against:
        notes.append(
            f"† Lower and ‡ higher nRMSE than {against}{' with the same settings' * bool(keys_of(runs))}, at the 5% "
            f"level: Diebold-Mariano test on daily errors, Holm's correction for {scores[P_VALUE].count()} tests."
        )
        if untested := list(scores["method"][scores[P_VALUE].isna() & (scores["method"] != against)].unique()):
            notes.append(f"Not tested where {against} has not run with the same settings: {', '.join(untested)}.")
    return notes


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
