from datetime import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_energy import InputError
from tests import files

SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %H:%M",
    "%d.%m.%y %H:%M",
    "%m/%d/%y %I:%M %p",
]


def read(folder, stamps, **data):
    rows = "".join(f'"{stamp}",{number}\n' for number, stamp in enumerate(stamps))
    return files.read(files.saved(folder, f"time,power\n{rows}"), **data)


def utc_clock(series):
    return list(series.index.strftime("%H:%M"))


@given(st.datetimes(datetime(2001, 1, 1), datetime(2040, 1, 1)), st.sampled_from(SPELLINGS))
def test_a_few_days_of_any_spelling_read_as_written(tmp_path_factory, start, spelling):
    times = pd.date_range(start.replace(second=0, microsecond=0), periods=100, freq="h")
    assert list(read(tmp_path_factory.mktemp("t"), times.strftime(spelling)).index) == list(times)


def test_day_or_month_is_never_guessed(tmp_path):
    stamps = ["01/02/2024 10:00", "01/02/2024 11:00"]
    with pytest.raises(InputError, match=r"row 2: '01/02/2024' can be read .* Set data.format.date_order"):
        read(tmp_path, stamps)
    assert read(tmp_path, stamps, format__date_order="mdy").index[0] == pd.Timestamp("2024-01-02 10:00")


def test_one_impossible_date_is_reported_and_flips_nothing(tmp_path):
    stamps = [f"{day}/02/19 {hour}:00" for day in (25, 26, 27, 28, 31) for hour in (10, 11)]
    with pytest.raises(InputError, match="row 10: '31/02/19' is not a date in the order dmy"):
        read(tmp_path, stamps)


@pytest.mark.parametrize("newest_first", [False, True])
def test_the_repeated_autumn_hour_is_two_instants(tmp_path, newest_first):
    stamps = [f"2023-10-29 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]
    series = read(tmp_path, stamps[::-1] if newest_first else stamps, timezone="Europe/Zurich")
    assert utc_clock(series) == ["23:30", "00:00", "00:30", "01:00", "01:30", "02:00"]
    assert list(series) == sorted(series, reverse=newest_first)


def test_the_skipped_spring_hour_leaves_no_gap(tmp_path):
    assert utc_clock(read(tmp_path, ["2023-03-26 01:00", "2023-03-26 03:00"], timezone="Europe/Zurich")) == [
        "00:00",
        "01:00",
    ]


def test_a_stamp_that_the_zone_skips_shows_the_zone_is_wrong(tmp_path):
    with pytest.raises(
        InputError, match=r"row 3: .* does not exist in Europe/Zurich.*data.timezone Etc/GMT-1 for standard"
    ):
        read(tmp_path, [f"2023-03-26 0{hour}:00" for hour in (1, 2, 3, 4)], timezone="Europe/Zurich")


def test_offsets_outrank_the_zone(tmp_path):
    stamps = ["2023-06-01T12:00+02:00", "2023-06-01T11:00Z", "2023-06-01 05:00:00-0700"]
    assert utc_clock(read(tmp_path, stamps, timezone="Asia/Tokyo")) == ["10:00", "11:00", "12:00"]


def test_a_repeated_stamp_with_another_value_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 4: .* also on row 3.*data.timezone"):
        read(tmp_path, [f"2023-10-29 0{hour}:00" for hour in (1, 2, 2, 3)])


@pytest.mark.parametrize(
    ("day", "clocks", "first"),
    [
        ("2023-03-26", "01:30 02:00 03:30 04:00", "00:30"),
        ("2023-10-29", "02:00 02:30 03:00 02:30 03:00 03:30", "00:00"),
    ],
)
def test_ends_of_intervals_stamped_by_the_clock_that_ran_in_them(tmp_path, day, clocks, first):
    series = read(tmp_path, [f"{day} {clock}" for clock in clocks.split()], timezone="Europe/Zurich")
    assert utc_clock(series)[0] == first and set(series.index.diff().dropna()) == {pd.Timedelta(minutes=30)}
    assert series.is_monotonic_increasing


@pytest.mark.parametrize(
    ("month", "hours"),
    [
        ("03-{}", [range(1, 25), range(1, 24), range(1, 25)]),
        ("03-{}", [range(1, 25), [1, 2, *range(4, 25)], range(1, 25)]),
        ("10-{}", [range(1, 25), range(1, 26), range(1, 25)]),
    ],
)
def test_numbered_hours_over_a_change_of_the_clocks(tmp_path, month, hours):
    first = 25 if month.startswith("03") else 28
    rows = [f"2023-{month.format(first + day)},{hour},1\n" for day in range(3) for hour in hours[day]]
    series = files.read(files.saved(tmp_path, "date,hour,power\n" + "".join(rows)), timezone="Europe/Madrid")
    assert len(series) == len(rows) and set(series.index.diff().dropna()) == {pd.Timedelta(hours=1)}
    assert series.index[0].tz_convert("Europe/Madrid").hour == 1
