import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.models.baselines.climatology import means_and_quantiles
from tests.day_ahead.farms import FARMS, farm_tables, local, morning_run, write_farms
from tests.fleet import SITES, edit_csv, quick_run, statuses, write_fleet

NOW, HOUR = pd.Timestamp("2023-03-23 10:00"), pd.Timedelta(hours=1)
LEVELS = ["q0.1", "q0.5", "q0.9"]


@pytest.fixture(scope="module")
def run(fleet, tmp_path_factory):
    return quick_run(
        fleet, tmp_path_factory.mktemp("run"), quantiles=[0.1, 0.5, 0.9], window=12, methods=["ffnn:fedavg"]
    )


@pytest.fixture
def morning(own_fleet):
    for file in own_fleet.glob("site[0-9].csv"):
        edit_csv(file, lambda table: table[table["time"] <= NOW])
    return own_fleet


def forecast(run, data, **options):
    return fl_energy.forecast(run, data, "ffnn:fedavg", **options)


def set_power(hours_ago, value):
    def change(table):
        return table.assign(power=table["power"].mask(((NOW - table["time"]) // HOUR).isin(hours_ago), value))

    return lambda file: edit_csv(file, change)


def cut(hours):
    return lambda file: edit_csv(file, lambda table: table.head(-hours))


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (set_power([2], np.nan), "gap-repaired"),
        (set_power(range(1, 6), np.nan), "gap-repaired"),
        (set_power(range(1, 11), np.nan), "gap-usual-day"),
        (cut(1), "stale-repaired"),
        (cut(72), "stale-usual-day"),
        (set_power([0], 65535), "impossible-repaired"),
        (set_power([3], -400), "impossible-repaired"),
        (set_power(range(8), 4.2), "flatline-usual-day"),
        (set_power(range(30), 0), "flatline-usual-day"),
        (set_power([1], 22), "out-of-range-kept"),
        (lambda file: file.unlink(), "missing-usual-day"),
        (lambda file: file.write_bytes(b""), "unreadable-usual-day"),
        (lambda file: file.write_text("<html>502 Bad Gateway</html>"), "unreadable-usual-day"),
        (lambda file: edit_csv(file, lambda table: table.rename(columns={"power": "x"})), "unreadable-usual-day"),
    ],
)
def test_a_fault_is_named_answered_and_touches_no_other_site(run, morning, caplog, fault, status):
    sound = forecast(run, morning)
    assert set(sound["status"]) == {"ok"} and not caplog.text
    fault(morning / "site0.csv")
    rows = forecast(run, morning)
    assert statuses(rows)["alder"] == status and f"'alder' is {status}" in caplog.text
    pd.testing.assert_frame_equal(rows[rows["site"] != "alder"], sound[sound["site"] != "alder"])
    own = rows[rows["site"] == "alder"]
    assert own["time"].tolist() == [(NOW + lead * HOUR).tz_localize("UTC") for lead in (1, 2)]
    assert own["forecast"].between(1, 22).all() and (np.diff(own[LEVELS]) >= 0).all()
    assert (own["q0.9"] > own["q0.1"]).all()
    with pytest.raises(InputError, match=f"With strict.*'alder' is {status}"):
        forecast(run, morning, strict=True)


def test_the_usual_day_is_that_of_the_last_three_weeks(run, morning):
    cut(72)(morning / "site0.csv")
    readings = pd.read_csv(morning / "site0.csv", parse_dates=["time"])
    noon = readings.loc[readings["time"].dt.hour == 12, "power"]
    row = forecast(run, morning).iloc[1]
    expected = [noon.mean(), *np.quantile(noon, [0.1, 0.5, 0.9], method="weibull")]
    assert row[["forecast", *LEVELS]].tolist() == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(-1e3, 1e3) | st.just(np.nan)), min_size=1, max_size=40))
def test_quantiles_by_slot_are_numpys(pairs):
    slots, readings = (np.array(column) for column in zip(*pairs, strict=True))
    for method in ("linear", "weibull"):
        table, counts = means_and_quantiles(readings, slots, 4, [0.05, 0.5, 0.8], on_new_days=method == "weibull")
        for slot in np.flatnonzero(counts):
            pool = readings[(slots == slot) & ~np.isnan(readings)]
            expected = [pool.mean(), *np.quantile(pool, [0.05, 0.5, 0.8], method=method)]
            np.testing.assert_allclose(table[slot], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (lambda file: file.unlink(), "no-weather-usual-day"),
        (lambda file: edit_csv(file, lambda table: table[table["time"] < NOW - 8 * HOUR]), "no-weather-repaired"),
        (
            lambda file: edit_csv(file, lambda one: one.assign(cloud=one["cloud"].mask(one["time"] == NOW, 65535))),
            "no-weather-repaired",
        ),
    ],
)
def test_lacking_weather(run, morning, fault, status):
    fault(morning / "weather" / "station.csv")
    assert statuses(forecast(run, morning)) == dict.fromkeys(SITES, status)


def test_an_issue_that_did_not_come_and_a_wind_farm_that_needs_no_readings(tmp_path):
    tables, origin = farm_tables(), local("2023-03-10 10:00")
    run = morning_run(write_farms(tmp_path / "all", tables), tmp_path / "run", quantiles=[0.1, 0.9])
    (readings, weather), (others, _) = tables["east"], tables["west"]
    tables["east"] = readings, weather[weather["issued"] < origin - 12 * HOUR]
    tables["west"] = others[others["time"] < origin - 72 * HOUR], tables["west"][1]
    rows = fl_energy.forecast(run, write_farms(tmp_path / "today", tables), "leadwise:finetune", now=origin)
    assert statuses(rows) == dict(zip(FARMS, ["old-weather-kept", "ok", "stale-repaired"], strict=True))
    assert rows.groupby("time").size().tolist() == [3] * 24


def test_where_all_are_stale_against_now_it_is_said(run, morning, capsys):
    command = ["forecast", str(run.path), "--data", str(morning), "--now", "2023-09-01T09:30"]
    assert main(command) == 0
    out, err = capsys.readouterr()
    assert "All sites are stale" in err and "2023-03-23 10:00" in err
    assert out.count("2023-09-01T09:00:00+00:00") == out.count("stale-usual-day") == 6
    assert main([*command, "--strict"]) == 2 and not capsys.readouterr().out


def test_without_any_file_only_now_gives_a_forecast(run, tmp_path):
    with pytest.raises(InputError, match=r"does not exist.*with now"):
        forecast(run, tmp_path / "gone")
    assert statuses(forecast(run, tmp_path / "gone", now=NOW)) == dict.fromkeys(SITES, "missing-usual-day")


@pytest.mark.parametrize("stamp", ["2023-04-23 10:00", "2093-03-23 11:00"])
def test_a_stray_stamp_does_not_make_the_others_stale(run, morning, stamp):
    with (morning / "site0.csv").open("a") as file:
        file.write(f"{stamp}:00,1.0\n")
    rows = forecast(run, morning)
    assert set(rows["origin"]) == {NOW.tz_localize("UTC")} and statuses(rows)["birch"] == "ok"


def test_a_folder_is_meant_to_have_every_site_and_may_hold_a_stranger(tmp_path, caplog):
    folder = write_fleet(tmp_path / "data")
    (folder / "sites.csv").unlink()
    run = quick_run(folder, tmp_path / "run", methods=["ffnn:fedavg"], features__covariates=[])
    (folder / "site2.csv").rename(folder / "oak.csv")
    assert statuses(forecast(run, folder, now=NOW)) == {"site0": "ok", "site1": "ok", "site2": "missing-usual-day"}
    assert "the run has no site 'oak'" in caplog.text


def test_the_total_and_local_time(run, morning, tmp_path):
    cut(1)(morning / "site0.csv")
    flags = ["--method", "ffnn:fedavg", "--total", "--local-time", "America/St_Johns", "--out", str(tmp_path / "f.csv")]
    assert main(["forecast", str(run.path), "--data", str(morning), *flags]) == 0
    rows = pd.read_csv(tmp_path / "f.csv")
    total, sums = rows[rows["site"] == "total"], rows[rows["site"] != "total"].groupby("time").sum()
    assert total["time"].tolist() == ["2023-03-23T08:30:00-02:30", "2023-03-23T09:30:00-02:30"]
    assert total["forecast"].tolist() == pytest.approx(sums["forecast"].tolist())
    assert set(total["status"]) == {"sites-not-ok"}
    widths = [(table["q0.9"] - table["q0.1"]).to_numpy() for table in (total, sums)]
    assert (widths[0] > 0).all() and (widths[0] <= widths[1] + 1e-9).all()
    with pytest.raises(InputError, match="expected a zone"):
        forecast(run, morning, local_time="Mars/Olympus")


def test_a_run_of_one_site_refuses_another_sites_file(own_fleet, tmp_path, caplog):
    folder = tmp_path / "homes"
    folder.mkdir()
    for name, number in (("mill", 0), ("barn", 1)):
        (folder / f"{name}.csv").write_bytes((own_fleet / f"site{number}.csv").read_bytes())
    run = quick_run(folder / "mill.csv", tmp_path / "run", methods=["ffnn:local"])
    later = pd.read_csv(folder / "barn.csv").tail(6)
    later.to_csv(tmp_path / "barn.csv", index=False)
    later.to_csv(tmp_path / "export.csv", index=False)
    for other in (folder / "barn.csv", tmp_path / "barn.csv", own_fleet / "site0.csv", {"barn": later}):
        with pytest.raises(InputError, match="the run has only 'mill'"):
            fl_energy.forecast(run, other)
    assert set(fl_energy.forecast(run, tmp_path / "export.csv")["site"]) == {"mill"}
    assert "is taken to be site 'mill'" in caplog.text
