"""What a file says of its zone outranks --timezone."""

import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.config.loading import as_stored
from tests.files import clock, read, saved

WALL = clock("2024-07-01 12:00", 3)


def meter(folder, above="", heading="time", after="", unit="power", times=WALL):
    rows = "".join(f"{stamp:%Y-%m-%d %H:%M}{after},{number}\n" for number, stamp in enumerate(times))
    return saved(folder, f"{above}{heading},{unit}\n{rows}")


@pytest.mark.parametrize(
    ("parts", "utc"),
    [
        ({"above": "latitude,utc_offset_seconds,timezone\n48.1,3600,Europe/Berlin\n\n"}, "11:00"),
        ({"above": "Source,Local Time Zone,Time Zone,Elevation\nNSRDB,-7,0,1820\n"}, "12:00"),
        ({"above": "Source,Time Zone,Elevation,Cloud Type 0\nNSRDB,5.5,1820,Clear\n"}, "06:30"),
        ({"above": '690150,"TWENTYNINE PALMS",CA,-8.0,34.300,-116.167,626\n'}, "20:00"),
        ({"above": "Time zone,-3\n"}, "15:00"),
        ({"above": "# Time zone: Europe/Lisbon\n"}, "11:00"),
        ({"above": "# Time reference: Universal time (UT)\n"}, "12:00"),
        ({"above": "All times are in UTC+01:00\n"}, "11:00"),
        ({"above": '"Zeitzone: (UTC+01:00) Amsterdam, Berlin"\n'}, "10:00"),
        ({"heading": "MTU (CET/CEST)"}, "10:00"),
        ({"heading": "Time (GMT/BST)"}, "11:00"),
        ({"heading": "time [America/New_York]"}, "16:00"),
        ({"heading": "Time (EST)"}, "17:00"),
        ({"heading": "Time UTC - 15 min"}, "12:00"),
        ({"heading": "time_cet"}, "10:00"),
        ({"above": "time,power\n", "heading": "UTC+2", "unit": "kW"}, "10:00"),
        ({"after": " (UTC)"}, "12:00"),
        ({"after": " (CET/CEST)"}, "10:00"),
        ({"after": "[Europe/Lisbon]", "above": "Time zone: UTC\n"}, "11:00"),
        # None of these speaks of the stamps.
        ({"above": "Exported on 2024-08-01 10:00 UTC\n"}, "03:00"),
        ({"above": "Time zone: local\nRoof WEST\n"}, "03:00"),
        ({"above": "# Units: time in UTC\n", "heading": "local_time"}, "03:00"),
    ],
    ids=str,
)
def test_the_first_stamp_in_utc(tmp_path, parts, utc):
    assert f"{read(meter(tmp_path, **parts), timezone='Asia/Tokyo').index[0]:%H:%M}" == utc


@pytest.mark.parametrize(("zone", "hour"), [("America/New_York", 16), ("Etc/GMT+5", 17)])
def test_a_zone_with_that_standard_time_says_whether_summer_counts(tmp_path, zone, hour):
    assert read(meter(tmp_path, heading="Time (EST)"), timezone=zone).index[0].hour == hour


def test_a_file_that_is_wrong_about_its_zone_can_be_overruled(tmp_path):
    path = meter(tmp_path, "Time zone: Europe/Berlin\n", times=clock("2024-03-31", 5))
    with pytest.raises(InputError, match=r"set data.format.stated_zone to false, and give data.timezone Etc/GMT-1"):
        read(path)
    assert read(path, timezone="Etc/GMT-1", format__stated_zone=False).index[0] == pd.Timestamp("2024-03-30 23:00Z")


def test_a_whole_skipped_hour_of_quarters_still_shows_a_wrong_zone(tmp_path):
    with pytest.raises(InputError, match="does not exist in Europe/Berlin"):
        read(meter(tmp_path, times=clock("2024-03-31", 20, "15min")), timezone="Europe/Berlin")


def test_a_stored_run_reads_zones_as_it_did(tmp_path):
    data = fl_energy.load_experiment(as_stored({"data": {"format": {}, "weather_format": {}}})).data
    above = saved(tmp_path, "Time zone: Europe/Berlin\ntime,power\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n")
    heading = saved(tmp_path, "time (UTC+2),power\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n", "other.csv")
    assert read(above).index[0] == pd.Timestamp("2023-12-31 23:00Z")
    assert read(above, format__stated_zone=data.format.stated_zone).index[0] == pd.Timestamp("2024-01-01 00:00")
    assert read(heading, format__stated_zone=data.format.stated_zone).index[0] == pd.Timestamp("2023-12-31 22:00Z")
