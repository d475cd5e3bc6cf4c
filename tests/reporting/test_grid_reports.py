"""Significance, chosen columns and figures."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter
from statsmodels.stats.multitest import multipletests

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.evaluation.significance import holm, paired_test
from tests.browser import rendered
from tests.fleet import quick_run, write_fleet
from tests.reporting.test_for_papers import cells

ODD = r"_$\nope$ <b>"
RATE = "federation.server_rate"


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    data = write_fleet(tmp_path_factory.mktemp("fleet"), days=90, names=["a", "b"])
    chosen = ["ffnn:local", {"method": "ffnn:fedavg", "label": ODD}]
    return quick_run(
        data, tmp_path_factory.mktemp("grid"), methods=chosen, seeds=[0, 1], grid={RATE: [0.01, 1]}, split={}
    )


def test_the_test_is_statsmodels_regression_on_a_constant_with_newey_west_errors():
    series = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(0.2, 1, 90))
    theirs = sm.OLS(series, np.ones(90)).fit(cov_type="HAC", cov_kwds={"maxlags": 12, "use_correction": False})
    ours = paired_test(series[None])
    # For a bandwidth of 13 in 90 days.
    assert (ours.mean, ours.standard_error) == pytest.approx((theirs.params[0], theirs.bse[0] / 0.86251**0.5), 1e-5)
    assert ours.p_value == pytest.approx(2 * stats.t.sf(ours.mean / ours.standard_error, 1.5 * 90 / 13))
    p_values = np.array([0.04, 0.001, 0.03, 0.6, 0.03])
    np.testing.assert_allclose(holm(p_values), multipletests(p_values, method="holm")[1])


@pytest.mark.parametrize("luck_of_seeds", [0, 1])
def test_equal_methods_are_marked_about_one_time_in_twenty(luck_of_seeds):
    rng = np.random.default_rng(1)
    days = lfilter([1], [1, -0.5], rng.normal(size=(2000, 1, 60)))
    p_values = [paired_test(one).p_value for one in days + luck_of_seeds * rng.normal(size=(2000, 3, 1))]
    assert 0.03 < np.mean(np.array(p_values) < 0.05) < 0.08


def test_a_table_has_the_keys_the_chosen_columns_and_marks(grid):
    text = fl_energy.table(grid, columns="nrmse,bytes,scheme", against="ffnn:local")
    header, *rows = cells(text)
    assert header == ["Method", "federation.server_rate", "nRMSE", "Traffic", "Scheme"]
    marks = {(row[4], row[1]): row[2][-1] for row in rows if row[4]}
    assert marks.keys() == {("local", "-"), ("fedavg", "0.01"), ("fedavg", "1")} and marks["fedavg", "0.01"] == "‡"
    table = pd.read_csv(io.StringIO(fl_energy.table(grid, form="csv", against="ffnn:local")), index_col="method")
    others = table.drop("ffnn:local")
    np.testing.assert_allclose(others["difference"], others["nrmse"] - table.loc["ffnn:local", "nrmse"], rtol=1e-5)
    assert fl_energy.table(grid, form="latex", against=ODD).isascii()
    for given, message in (({"columns": ["nrmes"]}, "columns: .*mean 'nrmse'"), ({"against": "x"}, "^against: there")):
        with pytest.raises(InputError, match=message):
            fl_energy.table(grid, **given)


def test_a_figure_has_the_summarys_means_and_deviations(grid):
    (axes,), rows = fl_energy.figure(grid, of=f"nrmse:{RATE}").axes, grid.summary().loc[ODD].sort_values(RATE)
    ((line, _, (bars,)),) = axes.containers
    np.testing.assert_allclose(line.get_xydata(), rows[[RATE, "nrmse"]].astype(float))
    np.testing.assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], rows["nrmse_sd"])
    assert grid.summary().loc["ffnn:local", "nrmse"].iloc[0] in [one.get_ydata()[0] for one in axes.lines]
    losses = grid.history[(grid.history["method"] == ODD) & (grid.history[RATE] == 1)].groupby("round")
    curves = [one.get_xydata() for one in fl_energy.figure(grid, of="validation_loss:bytes_up").axes[0].lines]
    expected = np.c_[losses["bytes_up"].mean().cumsum(), losses["validation_loss"].mean()]
    assert any(np.allclose(curve, expected) for curve in curves)


def test_the_command_writes_each_form_and_replaces_only_its_own(grid, full_run, tmp_path, capsys):
    def report(*flags, run=grid):
        return main(["report", str(run.path), *map(str, flags)])

    for name, start in (("f.pdf", b"%PDF"), ("f.svg", b"<?xml"), ("f.png", b"\x89PNG"), ("f.png", b"\x89PNG")):
        assert report("--figure", "nrmse:bytes", "--out", tmp_path / name) == 0
        assert (tmp_path / name).read_bytes().startswith(start)
    assert report("--figure", "train_loss:round", "--out", tmp_path / "f.pdf", run=full_run) == 0
    table = ["--table", "latex", "--against", "ffnn:local", "--out", tmp_path / "t.tex"]
    assert report(*table) == report(*table) == 0
    (tmp_path / "paper.pdf").write_text("mine")
    for wanted, name in (
        ("nrmse:bytes", "paper.pdf"),
        ("nrmse:bytes", "f.jpg"),
        ("nrmse:epsilon", "e.pdf"),
        ("nrmse:round", "e.pdf"),
        ("nrmse", "e.pdf"),
    ):
        assert report("--figure", wanted, "--out", tmp_path / name) == 2
    assert (tmp_path / "paper.pdf").read_text() == "mine" and report("--columns", "nrmse") == 2


@pytest.mark.slow
def test_the_grids_page_has_the_figures_and_keeps_names_as_text(grid, tmp_path):
    page, console = rendered(grid.path / "report.html", tmp_path)
    assert page.count("data:image/svg+xml") == 3 and "&lt;b&gt;" in page and console == []


def test_models_are_tested_against_each_other_and_other_rows_are_named(fleet, tmp_path):
    axes = {"model": ["ffnn", "narx"], "split.train": [0.4, 0.3]}
    grid = quick_run(fleet, tmp_path, methods=["ffnn:local"], split__validation=0.1, grid=axes)
    table = pd.read_csv(io.StringIO(fl_energy.table(grid, form="csv", against="ffnn:local")))
    table = table.set_index(["method", "split.train"])
    assert table.index.is_unique
    expected = table.loc["narx:local", "nrmse"] - table.loc["ffnn:local", "nrmse"]
    np.testing.assert_allclose(table.loc["narx:local", "difference"], expected, rtol=1e-4)
    assert "same readings" in fl_energy.table(grid)
    assert "same readings" in fl_energy.figure(grid, of="nrmse:split.train").get_suptitle()
