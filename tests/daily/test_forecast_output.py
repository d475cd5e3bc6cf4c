"""The total of some sites, and forecasts as files."""

import json

import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from tests.fleet import quick_run, statuses

NOW = "2023-03-23 10:00"


@pytest.fixture(scope="module")
def run(fleet, tmp_path_factory):
    settings = {"methods": ["ffnn:fedavg"], "quantiles": [0.1, 0.9], "features__covariates": []}
    return quick_run(fleet, tmp_path_factory.mktemp("run"), **settings)


@pytest.fixture
def write(run, fleet):
    command = ["forecast", str(run.path), "--data", str(fleet), "--now", NOW, "--out"]
    return lambda out, *flags: main([*command, str(out), *flags])


@pytest.mark.parametrize("form", ["catalog", "frames"])
def test_a_total_that_lacks_a_site_says_so(run, own_fleet, form):
    pd.read_csv(own_fleet / "sites.csv").head(2).to_csv(own_fleet / "sites.csv", index=False)
    frames = {name: pd.read_csv(own_fleet / f"site{number}.csv") for number, name in enumerate(["alder", "birch"])}
    data = frames if form == "frames" else own_fleet
    rows = fl_energy.forecast(run, data, now=NOW, total=True)
    assert statuses(rows) == {"alder": "ok", "birch": "ok", "total": "sites-missing"}
    assert len(fl_energy.forecast(run, data, now=NOW, strict=True)) == 4
    with pytest.raises(InputError, match="The total lacks 'cedar'"):
        fl_energy.forecast(run, data, now=NOW, total=True, strict=True)


def test_json_has_the_tables_records_and_is_scored_like_csv(run, fleet, write, tmp_path):
    (tmp_path / "json").mkdir()
    file, flags = tmp_path / "json" / "f.json", ["--total", "--local-time", "Asia/Kolkata"]
    assert write(file) == write(file, *flags) == write(tmp_path / "f.csv", *flags) == 0
    records = json.loads(file.read_text())
    assert records[0]["time"] == "2023-03-23T16:30:00+05:30"
    pd.testing.assert_frame_equal(pd.DataFrame(records), pd.read_csv(tmp_path / "f.csv"), rtol=1e-12)
    (tmp_path / "json" / "settings.json").write_text('{"battery": 10}')
    of_json, of_csv = (fl_energy.score(run, fleet, forecasts=one) for one in (file.parent, tmp_path / "f.csv"))
    pd.testing.assert_frame_equal(of_json.predictions, of_csv.predictions)
    assert "settings.json holds no forecast" in of_json.warnings[0]
    file.write_text(file.read_text()[:-20])
    with pytest.raises(InputError, match=r"f\.json cannot be read"):
        fl_energy.score(run, fleet, forecasts=file.parent)


@pytest.mark.parametrize("text", ['{"battery": 10}', '[{"site": "alder"}]', "[1, 2]", "[", "notes"])
def test_out_replaces_no_other_json(write, tmp_path, text):
    (tmp_path / "f.json").write_text(text)
    assert write(tmp_path / "f.json") == 2 and (tmp_path / "f.json").read_text() == text


@pytest.mark.parametrize("name", ["f.xlsx", "f.XLS", "f.csv.gz", "f.html"])
def test_another_formats_ending_is_refused_before_the_run_is_opened(tmp_path, capsys, name):
    assert main(["forecast", str(tmp_path / "none"), "--data", "none", "--out", str(tmp_path / name)]) == 2
    assert ".csv, .json, .parquet" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_an_ending_that_names_no_format_gets_csv(write, tmp_path):
    assert write(tmp_path / "f.2023-03-23") == 0 and len(pd.read_csv(tmp_path / "f.2023-03-23")) == 6
