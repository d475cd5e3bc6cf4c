import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.reporting.verdicts.gains import gains_over, reference_method
from tests.browser import rendered
from tests.fleet import methods, quick_run, write_fleet


def test_gains_from_predictions_match_the_metrics_table(full_run):
    nrmse = full_run.summary()["nrmse"]
    assert reference_method(full_run, full_run.summary()) == "lstm:local"
    gains = gains_over(full_run, "lstm:local")
    assert set(gains) == set(nrmse.index) - {"lstm:local"}
    for label, gain in gains.items():
        assert gain.estimate == pytest.approx(1 - nrmse[label] / nrmse["lstm:local"])
        assert gain.interval[0] <= gain.estimate <= gain.interval[1]


def test_the_report_names_the_winner_and_its_gain(full_run):
    nrmse = full_run.summary()["nrmse"]
    page = (full_run.path / "report.html").read_text()
    assert f"<b>{nrmse.idxmin()}</b> has the lowest test error: a mean nRMSE of {nrmse.min():.4f}" in page
    assert f"It gains <b>{1 - nrmse.min() / nrmse['lstm:local']:+.1%}</b> over lstm:local (95% interval" in page


@pytest.mark.slow
def test_a_browser_draws_every_chart_offline_with_names_as_text(tmp_path):
    data = write_fleet(tmp_path / "data", names=["<a href='x'>link</a>", "</script><b>bold"])
    dom, console = rendered(
        quick_run(data, tmp_path / "run", methods=methods("local", "fedavg")).path / "report.html", tmp_path / "p"
    )
    assert console == []
    assert dom.count('class="chart js-plotly-plot"') == 11
    assert "&lt;a href='x'&gt;link&lt;/a&gt;</text>" in dom


def test_runs_are_compared_with_a_warning_where_their_rows_differ(full_run, fleet, tmp_path):
    same, other = quick_run(fleet, tmp_path / "same", seed=1), quick_run(fleet, tmp_path / "other", split__train=0.5)
    pages = [fl_energy.report(full_run, run.path, out=tmp_path / "c.html").read_text() for run in (same, other)]
    assert ["not scored on the same rows" in page for page in pages] == [False, True]
    assert str(other.path) in pages[1]


def test_a_folder_that_is_no_run(tmp_path):
    with pytest.raises(InputError, match="is not a run folder"):
        fl_energy.report(tmp_path)
