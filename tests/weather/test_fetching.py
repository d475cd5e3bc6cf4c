"""`fl-energy weather` against a stand-in for Open-Meteo."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError, RunError
from fl_energy.cli import main
from fl_energy.data.open_meteo.single_runs import SingleRuns
from fl_energy.data.sites.discovery import find_sites
from tests.processes import environment
from tests.weather.stand_in import truth, write_plants, write_sites

PLACES = {"roof": (40.0312, 0.0123), "barn": (39.9871, -0.0312), "mill": (41.5234, 0.4567)}


@pytest.fixture
def fetch(service, clock, tmp_path):
    def fetched(places=PLACES, start="2025-05-29", **options):
        sites = write_sites(tmp_path, places)
        return fl_energy.weather(sites, tmp_path / "weather", start=start, url=service.url, quiet=True, **options)

    return fetched


def archive(folder, site="roof"):
    return pd.read_csv(folder / f"{site}.csv", parse_dates=["issued", "time"])


def days(folder, site="roof"):
    return sorted(set(archive(folder, site)["issued"].dt.strftime("%m-%d")))


@pytest.mark.parametrize("only_kmh", [False, True])
def test_a_file_has_each_run_from_when_it_was_published(fetch, service, only_kmh):
    service.only_kmh = only_kmh
    table = archive(folder := fetch(kind="wind"), "mill")
    assert table["issued"].unique().tolist() == list(pd.date_range("2025-05-29 06:00", periods=4, tz="UTC"))
    assert ((table["time"] - table["issued"]).dt.total_seconds() / 3600).tolist() == list(range(90)) * 4
    expected = truth("wind_speed_100m", 41.5, pd.DatetimeIndex(table["time"]).tz_localize(None))
    np.testing.assert_allclose(table["wind_speed_100m (m/s)"], expected)
    metadata = json.loads((folder / "metadata.json").read_text())
    assert "CC BY 4.0" in metadata["credit"]
    assert not [name for name in metadata["variables"] if "radiation" in name]


def test_only_rounded_places_are_sent_and_each_once(fetch, service):
    fetch()
    assert {(query["latitude"], query["longitude"]) for query in service.asked} == {("40.0,41.5", "0.0,0.5")}
    assert not any(name in str(service.asked) for name in PLACES)


def test_a_year_for_30_nearby_sites_keeps_to_the_free_tier(fetch, service, clock):
    rng, calls = np.random.default_rng(0), []
    service.on_request = lambda query: calls.extend([clock.now] * len(query["latitude"].split(",")))
    service.change = lambda reply: reply | {"hourly": {name: one[:8] for name, one in reply["hourly"].items()}}
    places = {f"site{number}": rng.uniform((48.11, 9.28), (48.19, 9.36)) for number in range(30)}
    folder = fetch(places, start="2024-06-02", kind="pv")
    assert (len(calls), archive(folder, "site29")["issued"].nunique()) == (365 * 4, 365)
    assert min(np.subtract(calls[600:], calls[:-600])) > 60
    fetch(places, start="2024-06-02")
    assert len(calls) == 365 * 4


def test_only_what_is_missing_is_fetched(fetch, service, clock):
    fetch({"roof": PLACES["roof"]})
    clock.now += 86400 - 5 * 3600
    service.asked.clear()
    folder = fetch({"roof": PLACES["roof"], "barn": PLACES["barn"]}, start=None)
    assert (service.asked, days(folder, "barn")) == ([], ["05-29", "05-30", "05-31", "06-01"])
    clock.now += 3600
    fetch(start="2025-06-01")
    assert [(one["run"], one["latitude"]) for one in service.asked] == [
        ("2025-06-02T00:00", "40.0,41.5"),
        ("2025-06-01T00:00", "41.5"),
    ]


def test_the_days_calls_are_counted_over_commands(fetch, service, clock, monkeypatch):
    monkeypatch.setattr("fl_energy.data.open_meteo.allowance.LIMITS", {60: 600, 86400: 5})
    for _ in range(2):
        with pytest.raises(RunError, match=r"used up.*same command again"):
            fetch()
    assert len(service.asked) == 2
    clock.now += 86402
    assert len(days(fetch(end="2025-06-01"))) == 4


def limited(period):
    return 429, {"error": True, "reason": f"{period} API request limit exceeded. Please try again later."}


@pytest.mark.parametrize(
    ("fault", "pause"),
    [
        (limited("Minutely"), 60),
        (limited("Hourly"), 3600),
        ((*limited("Minutely"), {"Retry-After": 7}), 7),
        ((503, "<html>Bad gateway</html>"), 1),
        ((200, "<html>Log in to this network</html>"), 1),
        ((200, [{"hourly": {}}]), 1),
        ("cut", 1),
    ],
)
def test_a_hitch_is_waited_out(fetch, service, clock, fault, pause):
    service.faults = [None, fault]
    assert (len(archive(fetch())), clock.slept) == (4 * 90, [pause])


@pytest.mark.parametrize(
    ("faults", "error", "told"),
    [
        ([limited("Daily")], RunError, "Daily API request limit"),
        (["cut"] * 6, RunError, "6 times in a row"),
        ([(400, {"error": True, "reason": "Cannot initialize WeatherVariable"})], InputError, "Cannot initialize"),
        ([(302, "", {"Location": "/elsewhere"})], InputError, "status 302"),
    ],
)
def test_a_failure_names_its_cause_and_loses_nothing(fetch, service, tmp_path, faults, error, told):
    service.faults = [None, *faults]
    with pytest.raises(error, match=told):
        fetch()
    assert days(tmp_path / "weather") == ["06-01"]
    service.asked.clear()
    assert (len(days(fetch())), len(service.asked)) == (4, 3)


@pytest.mark.parametrize("places", [PLACES, {"roof": PLACES["roof"]}])
def test_a_missing_run_is_asked_for_again_only_while_it_may_still_come(fetch, service, caplog, places):
    service.missing = {"2025-05-29", "2025-06-01"}
    assert days(fetch(places)) == ["05-30", "05-31"]
    assert "lacks the run of '2025-05-29', '2025-06-01'" in caplog.text
    service.missing, service.asked = set(), []
    assert (days(fetch(places)), len(service.asked)) == (["05-30", "05-31", "06-01"], 1)


def test_nulls_stay_blank_and_a_run_of_nulls_is_missing(fetch, service):
    def with_nulls(reply):
        hourly = reply["hourly"]
        blank = hourly.keys() - {"time"} if hourly["time"][0].startswith("2025-05-29") else {"cloud_cover"}
        return reply | {"hourly": hourly | dict.fromkeys(blank, [None] * len(hourly["time"]))}

    service.change = with_nulls
    counts = archive(folder := fetch()).count()
    assert (counts["cloud_cover (%)"], counts["temperature_2m (°C)"], days(folder)[0]) == (0, 3 * 90, "05-30")


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda reply: reply | {"latitude": 10}, "another place"),
        (lambda reply: reply | {"utc_offset_seconds": -3 * 86400}, "not with the run"),
        (lambda reply: reply | {"hourly_units": reply["hourly_units"] | {"cloud_cover": "mm"}}, "is in mm"),
    ],
)
def test_a_reply_that_is_not_what_was_asked_for_is_not_stored(fetch, service, tmp_path, change, told):
    service.change = change
    with pytest.raises(RunError, match=told):
        fetch()
    assert not list((tmp_path / "weather").glob("*.csv"))


def test_the_key_lifts_the_limits_and_is_neither_stored_nor_shown(fetch, service, tmp_path, monkeypatch):
    monkeypatch.setenv("OPEN_METEO_API_KEY", "s3cr3t")
    service.faults = [None, (400, {"error": True, "reason": "The key s3cr3t is invalid"})]
    with pytest.raises(InputError, match=r"The key \*\*\* is invalid"):
        fetch()
    assert service.asked[0]["apikey"] == "s3cr3t"
    assert not [file for file in tmp_path.rglob("*") if file.is_file() and b"s3cr3t" in file.read_bytes()]
    assert not (tmp_path / "weather" / ".calls").exists()


@pytest.mark.parametrize(("key", "host"), [(None, "single-runs-api"), ("k", "customer-single-runs-api")])
def test_the_default_service_follows_the_key_and_begins_with_its_archive(service, tmp_path, monkeypatch, key, host):
    def stub(self, run, places):
        raise InputError(f"{self.url} {run.date()}")

    monkeypatch.setattr(SingleRuns, "fetch", stub)
    sites = write_sites(tmp_path, PLACES)
    with pytest.raises(InputError, match=f"^https://{host}.open-meteo.com/v1/forecast 2024-03-14"):
        fl_energy.weather(sites, tmp_path / "weather", start="2020-01-01", end="2024-03-14", key=key)


@pytest.mark.by_hand
def test_a_killed_command_has_lost_nothing(service, tmp_path):
    sites = write_sites(tmp_path, PLACES)
    flags = ["weather", str(sites), "--from", "2025-05-01", "--to", "2025-05-10", "--url", service.url]
    process = subprocess.Popen([sys.executable, "-m", "fl_energy", *flags, "--out", tmp_path / "a"], env=environment())
    service.on_request = lambda _: len(service.asked) == 5 and process.kill()
    assert process.wait() == -signal.SIGKILL
    assert (main([*flags, "--out", str(tmp_path / "a")]), len(service.asked)) == (0, 11)
    assert main([*flags, "--out", str(tmp_path / "b")]) == 0
    assert (tmp_path / "a" / "mill.csv").read_bytes() == (tmp_path / "b" / "mill.csv").read_bytes()


def test_any_name_stays_in_the_folder_and_finds_its_file(fetch, tmp_path):
    names = ["../up", "sites", ".hidden", "metadata", "a%2Fb", "a/b", "Süd: 1"]
    folder = fetch({name: (40 + number, 0) for number, name in enumerate(names)}, start="2025-06-01")
    sites = find_sites(fl_energy.load_experiment({"data": {"path": tmp_path, "weather": folder}}).data)
    assert sorted(site.weather for site in sites) == sorted(folder.glob("*.csv"))


def test_what_would_mix_or_overwrite_is_refused(fetch, service, tmp_path):
    with pytest.raises(InputError, match="Give start"):
        fetch(start=None)
    folder = fetch(kind="pv")
    (folder / "own.csv").write_text("mine")
    (folder / "mill.csv").write_text("time;wind\n")
    service.asked.clear()
    for options, told in [
        ({"kind": "wind"}, "begun without 'wind_speed_10m'"),
        ({"places": {"roof": (45, 0)}}, "where that site was before"),
        ({"places": {"own": (45, 0)}}, "not written by `weather`"),
        ({}, "mill.csv is not as `weather` wrote it"),
        ({"places": {"roof": (None, None)}}, "no coordinates for 'roof'"),
        ({"start": "1.5.2025"}, "expected a day"),
        ({"start": "2025-06-02"}, "the newest run"),
    ]:
        with pytest.raises(InputError, match=told):
            fetch(**options)
    with pytest.raises(InputError, match="for the weather alone"):
        fl_energy.weather(tmp_path, tmp_path, start="2025-06-01", url=service.url)
    assert (service.asked, (folder / "own.csv").read_text()) == ([], "mine")


def test_three_commands_lead_to_tomorrows_forecast_and_an_update_has_its_weather(service, clock, tmp_path, capsys):
    data, folder, run, out = (str(tmp_path / name) for name in ("data", "weather", "run", "tomorrow.csv"))
    service.missing = {"2025-05-25"}
    sites = write_plants(tmp_path / "data", PLACES, "2025-04-01", "2025-06-01 10:00")
    fetching = ["weather", str(sites), "--out", folder, "--url", service.url]
    assert main([*fetching, "--from", "2025-04-01", "--kind", "pv"]) == 0
    assert "CC BY 4.0" in capsys.readouterr().out
    flags = (
        "--target power_kw --kind pv --timezone UTC --stamps start --issue 10:00 --deliver tomorrow --runtime inline"
    )
    flags += " --methods lightgbm:local --set tracking.mode=disabled"
    assert main(["run", data, "--weather", folder, "--out", run, *flags.split()]) == 0

    def check_forecast(run, day):
        assert main(["forecast", run, "--data", data, "--now", f"{day} 10:00", "--out", out, "--strict"]) == 0
        for site, rows in pd.read_csv(out, parse_dates=["time"]).groupby("site"):
            hours = pd.DatetimeIndex(rows["time"]).tz_localize(None) + pd.Timedelta(hours=1)
            expected = truth("shortwave_radiation", round(PLACES[site][0], 1), hours) / 100
            assert np.abs(rows["forecast"] - expected).mean() < 0.25 * expected.mean()

    check_forecast(run, "2025-06-01")
    clock.now += 10 * 86400
    write_plants(tmp_path / "data", PLACES, "2025-04-01", "2025-06-11 10:00")
    assert main(fetching) == 0
    assert main(["update", run, "--data", data, "--out", f"{run}2"]) == 0
    check_forecast(f"{run}2", "2025-06-11")
    with pytest.raises(InputError, match="cannot stand for all"):
        fl_energy.forecast(run, data, weather=shutil.copy(f"{folder}/mill.csv", tmp_path))
