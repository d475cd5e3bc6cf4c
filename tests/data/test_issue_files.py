"""Weather files that hold every issue of a forecast."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_energy import InputError
from fl_energy.config.data_settings import FileFormat
from fl_energy.readers import open_file
from fl_energy.readers.options import ReadOptions
from tests.files import saved

BERLIN = "Europe/Berlin"
ISSUED = pd.to_datetime(["2024-01-30 00:00"] * 2 + ["2024-01-30 12:00"] * 2)
VALID = pd.to_datetime(["2024-01-30 03:00", "2024-01-30 15:00", "2024-01-30 15:00", "2024-01-31 03:00"])
HOURS = [3, 15, 3, 15]
WIND = [1.5, 2.5, np.nan, 4.5]
EXPECTED = [("30 00:00", "30 03:00"), ("30 00:00", "30 15:00"), ("30 12:00", "30 15:00"), ("30 12:00", "31 03:00")]


@pytest.fixture
def read(tmp_path):
    def read(content, zone=None, site=None, weather=True, **overrides):
        if isinstance(content, dict):
            content = pd.DataFrame({"ws": WIND} | content)
        options = ReadOptions(FileFormat(**overrides), zone, weather=weather)
        return open_file(saved(tmp_path, content), options).table(site)

    return read


def pairs(table):
    return list(zip(table.issued.strftime("%d %H:%M"), table.values.index.strftime("%d %H:%M"), strict=True))


def check(table):
    assert pairs(table) == EXPECTED
    assert list(table.values) == ["ws"]
    assert table.issued.dtype == table.values.index.dtype
    assert table.issued.unit == "us"
    np.testing.assert_array_equal(table.values["ws"], WIND)
    assert any(note.startswith("issues of a forecast") for note in table.notes)


@pytest.mark.parametrize(
    "columns",
    [
        *({name: ISSUED, "lead": HOURS} for name in ("issued", "Issue Time", "init_time", "run time", "baseTime")),
        *({"reference_time": ISSUED, name: HOURS} for name in ("step", "horizon", "lead_hours", "forecast_hour")),
        {"forecast_reference_time": ISSUED, "forecast_period": HOURS},
        {"issued": ISSUED, "lead (min)": [180, 900, 180, 900]},
        {"issued": ISSUED, "lead": ["3h", "900min", "PT3H", "0 days 15:00:00"]},
        {"issued": ISSUED, "lead": ["+3", "P0DT14H60M", "2h 60min", "15:00"]},
        {"issued": ISSUED, "time": VALID},
        {"issued": ISSUED, "Prognosezeitpunkt": VALID},
        {"valid_time": VALID, "issued": ISSUED, "lead": HOURS},
        {"time": ISSUED, "step": HOURS, "valid_time": VALID},
        {"issued": ISSUED.strftime("%Y%m%d%H"), "lead": HOURS},
        {"issued": ISSUED.as_unit("s").asi8, "valid": VALID.as_unit("s").asi8},
        {"run_date": ISSUED.date, "run_hour": ISSUED.hour, "lead": HOURS},
        {"issued": ISSUED, "date": VALID.date, "hour": VALID.strftime("%H:%M")},
        {"issued": ISSUED, "year": VALID.year, "month": VALID.month, "day": VALID.day, "hour": VALID.hour},
        {"issued": (ISSUED + pd.Timedelta("1h")).strftime("%FT%T+01:00"), "time (UTC)": VALID},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_headings_and_spellings(read, columns):
    check(read(columns))


def test_formats(read):
    frame = pd.DataFrame({"issued": ISSUED, "lead": HOURS, "ws": WIND})
    check(read(frame[::-1].to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")))
    for unit in ("s", "ns"):
        check(read(frame.assign(lead=(VALID - ISSUED).as_unit(unit)).set_index(["issued", "lead"]).to_parquet()))
    frame.to_excel(book := io.BytesIO(), index=False)
    check(read(book.getvalue()))
    check(read("issued,lead,ws\n,min,m/s\n" + frame.assign(lead=[180, 900] * 2).to_csv(index=False, header=False)))


def test_settings(read):
    check(read({"made": ISSUED, "n": [180, 900] * 2}, issue_column="made", lead_column="n", lead_unit="min"))
    check(read({"made": ISSUED, "when": VALID}, issue_column="made"))
    check(read({"time": VALID, "lead": HOURS}, time_columns=["time"], lead_column="lead"))
    check(read({"date": ISSUED.date, "hour": ISSUED.hour, "lead": HOURS}, issue_column=["date", "hour"]))
    plain = read({"time": VALID, "issued": ISSUED}, issue_column=False, register_column=False, duplicates="first")
    assert plain.issued is None
    assert plain.values["ws"].tolist() == [1.5, 2.5, 4.5]


def test_single_issue_takes_its_date_order_from_the_valid_times(read):
    times = ["01/02/2024 22:00", "01/02/2024 23:00", "02/02/2024 00:00", "02/02/2024 01:00"]
    table = read({"issued": "01/02/2024 06:00", "time": times})
    assert list(table.issued) == [pd.Timestamp("2024-02-01 06:00")] * 4


def test_sites_and_registers(read):
    frame = pd.DataFrame({"issued": ISSUED, "lead": HOURS, "ws": WIND})
    check(read(pd.concat([frame.assign(site="a", ws=0), frame.assign(site="b")]), site="b"))
    table = read(frame.assign(t=[5, 6, 7, 8]).melt(["issued", "lead"]).drop(index=4))
    assert pairs(table) == EXPECTED
    np.testing.assert_array_equal(table.values[["ws", "t"]].T, [WIND, [np.nan, 6, 7, 8]])


def test_repeats_follow_duplicates(read):
    text = "issued,lead,ws\n2024-01-30 00:00,2,5\n2024-01-30 00:00,1,1\n2024-01-30 00:00,1,3\n"
    with pytest.raises(InputError, match=r"row 4: 2024-01-30 01:00:00 as issued at 2024-01-30 00:00:00 .* row 3"):
        read(text)
    for rule, value in {"first": 1, "last": 3, "mean": 2}.items():
        table = read(text, duplicates=rule)
        assert (table.values["ws"].tolist(), table.rows.tolist(), table.duplicates) == ([value, 5], [3, 2], 1)


def autumn(header, *rows):
    """Berlin's clocks go back from 03:00 to 02:00 on this day, at 01:00 UTC."""
    lines = [",".join(f"2024-10-27 {cell}" if ":" in cell else cell for cell in row.split()) for row in rows]
    return f"{header},ws\n" + "".join(f"{line},{number}\n" for number, line in enumerate(lines))


@pytest.mark.parametrize(
    ("text", "issued", "valid"),
    [
        (autumn("issued,lead", "01:00 1", "01:00 2", "01:00 3"), [23, 23, 23], [0, 1, 2]),
        (autumn("issued,time", "01:00 02:00", "01:00 02:00", "01:00 03:00"), [23, 23, 23], [0, 1, 2]),
        (autumn("issued,time", "00:00 02:00", "00:00 05:00", "00:00 08:00"), [22, 22, 22], [1, 4, 7]),
        (autumn("issued,lead", "01:00 1", "02:00 1", "02:00 1"), [23, 0, 1], [0, 1, 2]),
        (autumn("issued,lead,time", "02:00 1 03:00"), [1], [2]),
    ],
)
def test_clock_change(read, text, issued, valid):
    table = read(text, BERLIN)
    assert (list(table.issued.hour), list(table.values.index.hour), str(table.issued.tz)) == (issued, valid, "UTC")
    assert table.values["ws"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (autumn("issued,lead", "02:00 1", "02:00 2"), "row 2: .* comes twice"),
        (autumn("issued,time", "00:00 01:00", "00:00 02:00", "00:00 03:00"), "row 3: .* comes twice"),
        ("issued,lead,ws\n2024-03-31 02:30,1,1\n", "row 2: .* does not exist"),
        ({"issued": ISSUED, "lead": [3, 15, 4, 15], "time": VALID}, "row 4: .* do not give the valid time"),
        *(({"issued": ISSUED, "lead": [3, 15, 3, bad]}, "row 5: .*lead_unit") for bad in ("", -1, "P1M", 0.125, 10800)),
        ({"time": VALID, "issued": [*ISSUED[:3], None]}, "row 5: 'issued' is empty"),
        ({"issued": ISSUED, "init": ISSUED, "lead": HOURS}, "could each be the issue"),
        ({"issue_date": ISSUED.date, "hour": ISSUED.hour, "lead": HOURS}, r"\[issue_date, hour\]"),
        ("issued,lead,ws\n2024-01-30 06:00,1,2\n,2,3\n", "row 3: 'issued' is empty"),
        ({"issued": ISSUED, "step (3h)": [1, 5, 1, 5]}, "row 2: .*no clear unit"),
        ({"time": VALID, "run": [1, 1, 2, 2]}, "row 4: .*weather_format.issue_column"),
        ({"issued": VALID, "my lead": HOURS}, "lead_column"),
        ({"time": VALID, "stored": ISSUED}, "row 4: .*weather_format.issue_column"),
        ({"time": ISSUED, "lead": ["3h", "15h"] * 2}, "row 3: .*weather_format.issue_column"),
        (pd.DataFrame({"date": "2024-01-30", "lead": range(1, 49), "ws": 1}), "issue_column"),
    ],
)
@pytest.mark.parametrize("duplicates", ["refuse", "last"])
def test_refusals(read, content, message, duplicates):
    with pytest.raises(InputError, match=rf"meter\.csv.*{message}"):
        read(content, BERLIN, duplicates=duplicates)


HOURLY = pd.date_range("2024-01-30", periods=4, freq="h")


@pytest.mark.parametrize(
    "columns",
    [
        {"referenceTime": HOURLY},
        {"time": HOURLY, "reference_date": "2024-01-30"},
        {"reference_time": HOURLY, "step": [1, 2, 3, 4]},
        {"reference_time": HOURLY, "end_time": HOURLY + pd.Timedelta("1h")},
        {"time": HOURLY, "run_time": [5, 6, 7, 8], "horizon": 3},
        {"time": HOURLY, "issue": "none", "lead": 1},
        {"time": HOURLY, "issued": "2024-03-01 10:00"},
        {"time": HOURLY, "created_at": "2024-01-01 10:00"},
    ],
    ids=lambda columns: ",".join(columns),
)
@pytest.mark.parametrize("weather", [True, False])
def test_similar_names_leave_a_file_ordinary(read, columns, weather):
    table = read(columns, weather=weather)
    assert table.issued is None
    assert list(table.values.index) == list(HOURLY)


@pytest.mark.parametrize("columns", [{"lead": HOURS}, {"time": VALID}])
def test_issues_are_no_readings(read, columns):
    with pytest.raises(InputError, match="Give the file as --weather"):
        read({"issued": ISSUED} | columns, weather=False, duplicates="last")


def test_readings_of_sites_with_their_own_reference_dates_are_readings(read):
    site = pd.DataFrame({"time": HOURLY, "power": WIND, "step": 1})
    both = pd.concat([site.assign(site="a", base_date="2023-01-01"), site.assign(site="b", base_date="2023-06-01")])
    assert list(read(both, site="b", weather=False).values.index) == list(HOURLY)


def test_a_count_of_runs_is_no_hour(read):
    table = read("issued,run,lead,ws\n2024-01-30,1,3,5\n2024-01-31,2,3,6\n")
    assert pairs(table) == [("30 00:00", "30 03:00"), ("31 00:00", "31 03:00")]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    cases=st.lists(st.tuples(st.integers(0, 12), st.integers(1, 200)), min_size=1, max_size=20, unique=True),
    start=st.sampled_from(["2024-03-29 03:00", "2024-10-25 03:00"]),
    spell=st.sampled_from([lambda n: n / 4, lambda n: f"PT{n * 15}M", lambda n: pd.Timedelta(minutes=n * 15), None]),
    with_valid=st.booleans(),
)
def test_round_trip(tmp_path_factory, cases, start, spell, with_valid):
    runs, quarters = np.array(cases).T
    issued = pd.Timestamp(start, tz="UTC") + pd.to_timedelta(runs * 6, "h")
    valid = issued + pd.to_timedelta(quarters * 15, "min")
    frame = pd.DataFrame({"issued": issued.tz_convert(BERLIN).tz_localize(None), "ws": range(len(cases))})
    if spell:
        frame["lead"] = [spell(int(n)) for n in quarters]
    if with_valid or not spell:
        frame["time"] = valid.tz_convert(BERLIN).tz_localize(None) if spell else valid.tz_convert(BERLIN)
    table = open_file(saved(tmp_path_factory.mktemp("trip"), frame), ReadOptions(timezone=BERLIN, weather=True)).table()
    found = list(zip(table.issued, table.values.index, table.values["ws"], strict=True))
    assert found == sorted(zip(issued, valid, frame["ws"], strict=True))
