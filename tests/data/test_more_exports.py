"""Made-up files as particular portals and services write them, with values that can be added up by hand."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.readers import open_file
from fl_energy.readers.options import ReadOptions
from tests.files import clock, read, saved, series_of

FORMS = Path(__file__).parent / "forms"
DAY = ",".join(["0.5"] * 48)


def weather(path, site=None, zone=None):
    return open_file(path, ReadOptions(timezone=zone, weather=True)).table(site)


@pytest.mark.parametrize(
    ("head", "tail"),
    [
        ("200,4102000001,E1B1,E1,E1,,M1,KWH,30,", ",A,,,20240207000000,"),
        ("200,4102000001,,E1,E1,,M1,kWh,30", ",A"),
        ("200,XXXXXX,E1,E1,,,M1,KWH,30,", ""),
        ("200,4.10E+09,E1,,E1,,,KWH,30" + "," * 46, ",,,,,"),
    ],
)
@pytest.mark.parametrize("end", ["", "900\n"])
def test_nem12_may_begin_at_its_200_record(tmp_path, head, tail, end):
    text = f"{head}\n300,20240205,{DAY}{tail}\n{head}\n300,20240206,{DAY}{tail}\n{end}"
    values = read(saved(tmp_path, text), "E1")
    assert (len(values), values.sum(), values.index[-1]) == (96, 48, pd.Timestamp("2024-02-06 23:30"))


def nem12(*records):
    return "\n".join(["100,NEM12,202402090000,A,B", "200,4102000001,E1,E1,E1,,M1,KWH,30,", *records, "900\n"])


def test_nem12s_estimates_are_counted_and_are_no_readings(tmp_path):
    days = [f"300,2024020{day},{DAY},{flag}" for day, flag in enumerate(["A", "E52", "S14", "F51", "V"], start=1)]
    path = saved(tmp_path, nem12(*days, "400,1,10,S14,,", "400,11,48,A,,"))
    series = series_of(path, "E1")
    assert np.flatnonzero(~np.isnan(series.measured)).tolist() == [*range(48), *range(202, 240)]
    inspection = fl_energy.inspect(path, {"data.target": "E1"})
    assert inspection.sites["estimated"].item() == 154
    assert read(path, "E1").sum() == 120


@pytest.mark.parametrize("order", [1, -1])
def test_a_measured_day_replaces_its_estimate(tmp_path, order):
    days = [f"300,20240201,{DAY.replace('5', '9')},E52", f"300,20240201,{DAY},A"][::order]
    series = series_of(saved(tmp_path, nem12(*days)), "E1")
    assert (np.nansum(series.measured), series.counts["estimated"]) == (24, 0)


def green_button(qualities, local=""):
    readings = "".join(
        "<IntervalReading>"
        + "".join(f"<ReadingQuality><quality>{code}</quality></ReadingQuality>" for code in codes)
        + f"<timePeriod><start>{1719792000 + 3600 * hour}</start></timePeriod><value>{hour}</value></IntervalReading>"
        for hour, codes in enumerate(qualities)
    )
    return (
        f"<feed><entry><content><LocalTimeParameters>{local}</LocalTimeParameters></content></entry>"
        f"<entry><content><IntervalBlock>{readings}</IntervalBlock></content></entry></feed>"
    )


def test_green_buttons_estimates_are_no_readings(tmp_path):
    path = saved(tmp_path, green_button([[], [0], [8], [9, 17], [19], [12], [14]]), "meter.xml")
    series = series_of(path, "delivered")
    assert (np.flatnonzero(~np.isnan(series.measured)).tolist(), series.counts["estimated"]) == ([0, 1, 4, 6], 3)


@pytest.mark.parametrize(
    ("offset", "summer", "rule", "given", "hour"),
    [
        (-28800, 3600, "360E2000", None, 17),
        (-25200, 0, "FFFFFFFF", None, 17),
        (-18000, 3600, "360E2000", None, 20),
        (-18000, 3600, "360E2000", "America/Chicago", 19),
    ],
)
def test_green_buttons_local_time_is_the_sites(tmp_path, offset, summer, rule, given, hour):
    local = f"<dstOffset>{summer}</dstOffset><dstStartRule>{rule}</dstStartRule><tzOffset>{offset}</tzOffset>"
    series = series_of(saved(tmp_path, green_button([[]] * 5, local), "meter.xml"), "delivered", data__timezone=given)
    assert (series.times[0], series.local_times()[0].hour) == (pd.Timestamp("2024-07-01", tz="UTC"), hour)


@pytest.mark.parametrize(
    ("heading", "measured", "other", "count"),
    [
        ("ESTIMATED_ACTUAL", "A", "E", 2),
        ("Estado", "Real", "Estimada", 2),
        ("Reading quality", "", "Estimated", 2),
        ("Tariff type", "A", "E", 0),
        ("status", "ok", "F", 0),
    ],
)
def test_a_column_may_call_readings_estimated(tmp_path, heading, measured, other, count):
    flags = [measured] * 4 + [other] * 2 + [measured] * 4
    table = pd.DataFrame({"time": clock("2024-01-01", 10), "power": np.arange(10.0) % 3, heading: flags})
    assert series_of(saved(tmp_path, table)).counts["estimated"] == count


@pytest.mark.parametrize("rows", [3, 48])
def test_the_header_may_end_a_long_block_of_comments(tmp_path, rows):
    comments = "".join(f'# {line}. A "note", with commas, and; more: 2024-01-01T00:00:00.0\n' for line in range(66))
    hours = clock("2024-06-03", rows + 1).strftime("%Y-%m-%dT%H:%M:%S.0")
    body = "".join(f"{hours[at]}/{hours[at + 1]};1.0;{at}.5\n" for at in range(rows))
    text = f"{comments}# Time reference: Universal time (UT)\n#\n# Observation period;Clear sky GHI;GHI\n{body}"
    values = read(saved(tmp_path, text), "GHI")
    assert (values.sum(), values.index[0]) == (rows**2 / 2, pd.Timestamp("2024-06-03", tz="UTC"))


@pytest.mark.parametrize(
    ("heading", "many", "few"),
    [
        ("register", "import", "export"),
        ("Richtung", "Bezug", "Einspeisung"),
        ("OBIS", "1.8.0", "2.8.0"),
        ("channel", "1", "2"),
        ("CONSUMPTION_SURPLUSGENERATION", "Consumption", "Surplus Generation"),
    ],
)
def test_a_register_may_have_few_of_the_rows(tmp_path, heading, many, few):
    times = clock("2024-01-01", 200)
    table = pd.concat(
        [
            pd.DataFrame({"time": times, heading: many, "kWh": np.arange(200) % 4}),
            pd.DataFrame({"time": times[10:16], heading: few, "kWh": 7}),
        ]
    )
    path = saved(tmp_path, table)
    assert (read(path, many).sum(), read(path, few).sum()) == (300, 42)


def test_a_flag_for_the_repeated_hour_is_no_register(tmp_path):
    times = pd.date_range("2023-11-04", periods=200, freq="15min", tz="America/Chicago")
    wall = times.tz_localize(None)
    table = pd.DataFrame({"time": wall, "DSTFlag": np.where(wall.duplicated(), "Y", "N"), "power": np.arange(200) % 7})
    assert read(saved(tmp_path, table), timezone="America/Chicago").index.tolist() == times.tolist()


@pytest.mark.parametrize("space", [" ", "\u00a0"])
@pytest.mark.parametrize(("step", "count", "form"), [("D", 1, "%H:%M"), ("D", 5, "%H:%M"), ("h", 24, "%H:%M:%S")])
def test_blocks_under_their_own_titles_with_periods(tmp_path, space, step, count, form):
    lines = [
        "Energy Usage Information",
        '"For location: 1 MAIN ST"',
        "",
        '"Start date: 2025-10-19 00:00:00  for 3 days"',
    ]
    edges = clock("2025-10-19", 3 * count + 1, step).strftime(f"%Y-%m-%d{space}{form}")
    for block in range(3):
        for flow, value in (("Delivered", 2), ("Received", 1)):
            lines += ["", f'"Data for period starting: {edges[block * count]}  for 24 hours"']
            lines.append(f"Energy  {flow} time period,Usage {flow}(Real energy in kilowatt-hours),Reading quality")
            rows = range(block * count, (block + 1) * count)
            lines += [f'"{edges[at]}{space}to {edges[at + 1]}","{value}.{at % 2 * 5}00",""' for at in rows]
    path = saved(tmp_path, "\n".join(lines) + "\n")
    for flow, value in (("Delivered", 2), ("Received", 1)):
        values = read(path, f"Usage {flow}")
        assert values.index.tolist() == clock("2025-10-19", 3 * count, step).tolist()
        assert values.tolist() == [value + at % 2 / 2 for at in range(3 * count)]


@pytest.mark.parametrize("interleaved", [False, True])
def test_smart_meter_texas_over_the_repeated_hour(tmp_path, interleaved):
    times = pd.date_range("2023-11-04", "2023-11-06 23:45", freq="15min", tz="America/Chicago")
    starts = times.tz_localize(None)
    table = pd.DataFrame(
        {
            "ESIID": "'10000000000000001",
            "USAGE_DATE": starts.strftime("%m/%d/%Y"),
            "REVISION_DATE": (starts + pd.Timedelta(days=1)).strftime("%m/%d/%Y 06:33:39"),
            "USAGE_START_TIME": starts.strftime(" %H:%M"),
            "USAGE_END_TIME": (starts + pd.Timedelta(minutes=15)).strftime(" %H:%M"),
            "USAGE_KWH": np.arange(len(times)) % 11 / 10,
            "ESTIMATED_ACTUAL": "A",
            "CONSUMPTION_SURPLUSGENERATION": "Consumption",
        }
    )
    rows = table.iloc[np.argsort(starts, kind="stable")] if interleaved else table
    values = read(saved(tmp_path, rows), "USAGE_KWH", timezone="America/Chicago")
    assert (values.index.tolist(), values.tolist()) == (times.tolist(), table["USAGE_KWH"].tolist())


def test_forecast_solar_has_its_zone_in_its_message_and_days_beside_its_times(tmp_path):
    stamps = [f"2024-06-0{day} {time}" for day in (3, 4) for time in ("05:21:13", "06:00:00", "07:00:00", "08:00:00")]
    result = {name: dict(zip(stamps, range(8), strict=True)) for name in ("watts", "watt_hours_period", "watt_hours")}
    reply = {
        "result": result | {"watt_hours_day": {"2024-06-03": 6, "2024-06-04": 22}},
        "message": {"code": 0, "text": "", "info": {"timezone": "Europe/Berlin", "time": "2024-06-03T09:00:00+02:00"}},
    }
    values = read(saved(tmp_path, json.dumps(reply), "estimate.json"), "watts")
    assert (values.tolist(), values.index[1]) == (list(range(8)), pd.Timestamp("2024-06-03 04:00", tz="UTC"))


@pytest.mark.parametrize(
    ("issue", "valid"),
    [
        ("date_calc", "date_forecast"),
        ("forecast_fetch_time_utc", "forecast_time_utc"),
        ("belief_time", "event_start"),
        ("date_calc", "date"),
        ("forecast_fetch_time_utc", "forecast_valid_time_utc"),
        ("fetched_at", "time"),
    ],
)
def test_issue_times_under_other_headings(tmp_path, issue, valid):
    issued = clock("2024-01-01", 3, "D").repeat(30)
    table = pd.DataFrame({valid: issued + pd.to_timedelta(np.tile(range(1, 31), 3), "h"), issue: issued})
    found = weather(saved(tmp_path, table.assign(wind=range(90))), zone="UTC")
    assert (found.issued.tz_localize(None).tolist(), found.values["wind"].tolist()) == (
        issued.tolist(),
        list(range(90)),
    )


def test_an_error_body_shows_its_reason(tmp_path):
    body = json.dumps({"error": True, "reason": "Latitude must be in range of -90 to 90°. Given: 300."})
    with pytest.raises(InputError, match="Latitude must be in range"):
        weather(saved(tmp_path, body, "weather.json"))


def test_mosmix_as_weather_has_its_issue_and_units_also_when_zipped(tmp_path):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.write(FORMS / "dwd_mosmix.kml", "MOSMIX_L_2024060303_X0001.kml")
    table = weather(saved(tmp_path, packed.getvalue(), "MOSMIX_L_LATEST_X0001.kmz"))
    assert set(table.issued) == {pd.Timestamp("2024-06-03 03:00", tz="UTC")}
    assert (table.values["Rad1h"].sum(), table.unit_of("TTT").symbol) == (19400, "K")


def test_each_of_open_meteos_places_has_its_own_offset():
    starts = [weather(FORMS / "locations_openmeteo.csv", site).values.index[0].hour for site in "01"]
    assert starts == [22, 23]


def test_a_nested_field_has_its_unit_and_goes_by_its_last_name():
    table = weather(FORMS / "metno_locationforecast.json")
    assert table.unit_of(table.column("wind_speed", "").name).symbol == "m/s"
