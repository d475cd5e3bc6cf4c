"""What a fleet of thousands switches on, tried on a few sites."""

import mmap
import re
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from joblib.externals.loky import get_reusable_executor

import fl_energy
from fl_energy import all_cores
from fl_energy.data.features import agreement
from fl_energy.federation.aggregation import chain
from fl_energy.federation.client import disk_arrays, participant
from fl_energy.federation.protocol.link import Link
from fl_energy.reporting.pages.render import _templates
from fl_energy.runs import run_tables
from fl_energy.workflows import placement
from fl_energy.workflows.fresh.site_forecast import SiteForecast
from tests.browser import rendered
from tests.fleet import assert_same_results, methods, prepared_sites, quick_experiment, quick_run, write_fleet


def test_arrays_on_disk_keep_their_values_their_sharing_and_what_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_arrays, "_FILE_BYTES", 50_000)
    table, times = np.arange(9000.0).reshape(-1, 3), pd.date_range("2024-01-01", periods=999, freq="h", tz="CET")
    kept = disk_arrays.on_disk([table, table, table[::-1, 1], table.T, times], tmp_path)
    assert kept[0] is kept[1] and isinstance(kept[0].base, mmap.mmap)
    assert disk_arrays.on_disk(kept, tmp_path)[0] is kept[0]
    kept[0][5] = table[5] = -1
    disk_arrays.release_pages()
    assert np.array_equal(kept[0], table) and kept[4].equals(times) and kept[4].freq == times.freq
    assert np.array_equal(kept[2], np.arange(8998, 0, -3)) and np.array_equal(kept[3].T.ravel(), np.arange(9000))
    assert list(tmp_path.iterdir()) == []


def test_windows_on_disk_give_the_same_results(fleet, tmp_path, monkeypatch):
    settings = {"methods": [*methods("finetune"), "lightgbm:local"], "quantiles": [0.1, 0.9]}
    usual, moved = quick_run(fleet, tmp_path / "usual", **settings), []
    monkeypatch.setattr(placement, "_SITES_IN_MEMORY", 2)
    monkeypatch.setattr(disk_arrays, "_SMALLEST_BYTES", 1)
    monkeypatch.setattr(participant, "on_disk", lambda *all: moved.append(disk_arrays.on_disk(*all)) or moved[-1])
    assert_same_results(quick_run(fleet, tmp_path / "large", **settings), usual)
    assert isinstance(moved[-1].train.series.base, mmap.mmap)


@pytest.mark.parametrize(
    ("scheme", "settings", "most_held"),
    [
        ("fedadam", {}, 2),
        ("scaffold", {"training__optimizer": "sgd"}, 2),
        ("fedavg", {"federation__compression": "int8", "faults__dropouts": 0.3}, 2),
        ("fedmedian", {}, 3),
        ("fedavg", {"federation__deadline": 600}, 3),
    ],
)
def test_updates_are_summed_in_waves_where_only_their_mean_counts(
    fleet, tmp_path, monkeypatch, scheme, settings, most_held
):
    settings = settings | {"methods": methods(scheme)}
    usual, held, exchange = quick_run(fleet, tmp_path / "usual", **settings), [], Link.exchange

    def counted(link, messages, **options):
        replies = exchange(link, messages, **options)
        held.append(sum(one.metadata.message_type == "train" for one in replies))
        return replies

    monkeypatch.setattr(chain, "_WAVE", 2)
    monkeypatch.setattr(Link, "exchange", counted)
    large = quick_run(fleet, tmp_path / "large", **settings)
    assert max(held) == most_held
    assert large.predictions()["forecast"].to_numpy() == pytest.approx(usual.predictions()["forecast"], abs=1e-3)
    for column in ("train_loss", "clients", "bytes_down"):
        assert large.history[column].to_numpy() == pytest.approx(usual.history[column], rel=1e-3, nan_ok=True)


def test_sites_that_share_a_row_group_are_read_apart(full_run):
    file = full_run.path / "predictions.parquet"
    assert pq.ParquetFile(file).num_row_groups == len(full_run.methods)
    read = {(label, site): rows["forecast"].to_pylist() for label, site, rows in run_tables.predictions_in(file)}
    assert read == full_run.predictions().groupby(["method", "site"])["forecast"].agg(list).to_dict()


@pytest.mark.slow
def test_the_report_finds_a_site_beyond_its_first_rows(tmp_path, monkeypatch):
    monkeypatch.setitem(_templates().globals, "most_rows", 2)
    _templates().cache.clear()
    data = write_fleet(tmp_path / "data", names=["ash", "zed <b>1</b>", "box", "elm"])
    page = fl_energy.report(quick_run(data, tmp_path / "run"))
    _templates().cache.clear()
    assert "<td>ash" in page.read_text() and "<td>zed" not in page.read_text()
    typing = "const box = document.querySelector('input'); box.value = 'ZED'; box.dispatchEvent(new Event('input'))"
    page.write_text(page.read_text().replace("</body>", f"<script>{typing}</script></body>"))
    dom, console = rendered(page, tmp_path / "profile")
    assert console == [] and re.findall(r"<td>(ash|zed.*?)</td>", dom) == ["zed &lt;b&gt;1&lt;/b&gt;"] * 3


@pytest.mark.slow
def test_a_morning_on_several_cores_is_that_on_one(own_fleet, tmp_path, monkeypatch, caplog):
    run = quick_run(own_fleet, tmp_path / "run", methods=["lstm:fedavg", "lightgbm:local", "ensemble"])
    monkeypatch.chdir(tmp_path)
    alone, told = fl_energy.forecast(run, "data", "ensemble"), list(caplog.messages)
    caplog.clear()
    monkeypatch.setattr(all_cores, "_SITES_WORTH_A_PROCESS", 1)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(SiteForecast, "table", None)
    pd.testing.assert_frame_equal(fl_energy.forecast(run, "data", "ensemble"), alone, check_exact=True)
    assert caplog.messages == told and "stale" in told[0]
    get_reusable_executor().shutdown()


@pytest.mark.slow
def test_a_forecast_imports_only_what_it_uses(full_run, fleet):
    words = [sys.executable, "-X", "importtime", "-m", "fl_energy", "forecast", full_run.path, "--data", fleet]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported and not imported & {"ray", "flwr", "torch._dynamo.utils", "matplotlib", "transformers"}


@pytest.mark.parametrize(("asked", "numbered"), [(None, 0), (True, 3)])
def test_a_large_fleets_sites_are_numbered_only_on_request(fleet, monkeypatch, asked, numbered):
    monkeypatch.setattr(agreement, "_MOST_NUMBERED_SITES", 2)
    assert len(prepared_sites(quick_experiment(fleet, horizon=12, features__site=asked))[0].sites) == numbered
