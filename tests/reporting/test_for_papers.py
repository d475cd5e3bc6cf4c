"""Tables, and a run in a notebook."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from plotly.graph_objects import Figure

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from tests.fleet import quick_run

ODD = r"=[a|b]_*c* & <i>50%</i> #{$\~^}"


@pytest.fixture(scope="module")
def run(fleet, tmp_path_factory):
    chosen = [{"method": "lstm:fedavg", "label": ODD}]
    return quick_run(fleet, tmp_path_factory.mktemp("paper"), methods=chosen, seeds=[0, 1], quantiles=[0.1, 0.9])


def cells(markdown):
    html = MarkdownIt("commonmark").enable("table").render(markdown)
    return [re.findall(r"<t[dh].*?>(.*?)</t[dh]>", row) for row in html.split("<tr>")[1:]]


def test_markdown_keeps_names_as_text_and_the_best_of_each_column_is_bold(run):
    summary, (header, *rows) = run.summary(), cells(fl_energy.table(run))
    assert header == [
        "Method",
        "nRMSE",
        "nMAE",
        "R²",
        "Skill",
        "Skill over best baseline",
        "Quantile loss",
        "CRPS",
        "Coverage",
    ]
    assert rows[summary.index.get_loc(ODD)][0] == r"=[a|b]_*c* &amp; &lt;i&gt;50%&lt;/i&gt; #{$\~^}"
    assert rows[0][1] == f"<strong>{summary['nrmse'].min():.4f} ± {summary['nrmse_sd'].iloc[0]:.4f}</strong>"
    bold = [[place for place, row in enumerate(rows) if "strong" in row[column]] for column in range(2, 9)]
    best = (
        summary["nmae"].argmin(),
        summary["r2"].argmax(),
        summary["skill"].argmax(),
        summary["baseline_skill"].argmax(),
        summary["nquantile_loss"].argmin(),
        summary["ncrps"].argmin(),
    )
    assert bold == [*([place] for place in best), []]


def test_latex_escapes_names(run):
    text = fl_energy.table(run, form="latex")
    name = r"={[}a\textbar{}b{]}\_{*}c{*} \& \textless{}i\textgreater{}50\%\textless{}/i\textgreater{} \#\{\$"
    assert name + r"\textbackslash{}\textasciitilde{}\textasciicircum{}\} & " in text
    assert text.isascii() and text.count(r"\textbf{") == 7 and not re.search(r"(?<!\\)%", text)


def test_csv_has_the_numbers_in_full_and_no_formula(run):
    table = pd.read_csv(io.StringIO(fl_energy.table(run, form="csv")), index_col="method")
    assert "'" + ODD in table.index
    np.testing.assert_allclose(table[["nrmse", "r2_sd"]], run.summary()[["nrmse", "r2_sd"]], rtol=1e-12)


def test_runs_share_one_best_only_where_they_were_scored_on_the_same_rows(run, full_run, fleet, tmp_path):
    for other, bests in ((full_run, 1), (quick_run(fleet, tmp_path, horizon=1), 2)):
        header, *rows = cells(fl_energy.table(run, other))
        assert header[0] == "Run" and len({row[2][:14] for row in rows if "strong" in row[2]}) == bests


def test_the_command_prints_or_writes_and_replaces_only_a_table(run, tmp_path, capsys):
    command, out = ["report", str(run.path), "--table"], tmp_path / "table"
    assert main([*command, "latex"]) == 0 and capsys.readouterr().out == fl_energy.table(run, form="latex")
    assert [main([*command, form, "--out", str(out)]) for form in ("latex", "csv", "markdown", "csv")] == [0] * 4
    out.write_text("my paper")
    assert main([*command, "latex", "--out", str(out)]) == 2 and out.read_text() == "my paper"


def test_a_notebook_shows_the_summary(run, full_run):
    assert f"{full_run.summary().loc['lstm:fedavg', 'nrmse']:.4f}" in full_run._repr_html_()
    assert "&lt;i&gt;50%" in run._repr_html_() and " ± " in run._repr_html_()


def test_plot_gives_a_sites_forecasts_beside_its_readings(run):
    figure, rows = run.plot("birch", ODD), run.seeds[0].predictions(ODD, "birch").query("lead == 2")
    assert isinstance(figure, Figure)
    for trace, column in zip(figure.data, ("actual", "q0.1", "q0.9", "forecast"), strict=True):
        np.testing.assert_allclose(trace.y, rows[column], rtol=1e-4)
    with pytest.raises(InputError, match="Did you mean 'birch'"):
        run.plot("brch")
