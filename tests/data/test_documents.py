"""NEM12, Green Button and JSON; and a known series in random mixes of all forms."""

import gzip
import json
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_energy import InputError
from fl_energy.readers import grid
from tests.files import clock, read, saved

TIMES = clock("2024-01-30", 96, "30min").tz_localize("UTC")
SERIES = pd.Series(np.arange(96) % 11 * 12.5, TIMES)


def nem12(series, *more):
    local = series.tz_convert("Etc/GMT-10")
    days = [f"300,{day:%Y%m%d},{','.join(map(str, one))},A,,,," for day, one in local.groupby(local.index.date)]
    return "\n".join(["100,NEM12,202402090000,A,B", "200,NMI0000001,E1B1,1,E1,,M,KWH,30,", *days, *more, "900\n"])


def green_button(series, flows=(1,)):
    entries = []
    for flow in flows:
        meter = f"UsagePoint/1/MeterReading/{flow}"
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:start>{stamp.timestamp():.0f}</e:start></e:timePeriod>"
            f"<e:value>{value * 10 * flow:.0f}</e:value></e:IntervalReading>"
            for stamp, value in series.items()
        )
        facts = f"<e:flowDirection>{flow}</e:flowDirection><e:powerOfTenMultiplier>-1</e:powerOfTenMultiplier>"
        entries += [
            f'<link rel="up" href="{meter}/IntervalBlock"/><e:IntervalBlock>{readings}</e:IntervalBlock>',
            f'<link rel="self" href="{meter}"/><link rel="related" href="Type/{flow}"/><e:MeterReading/>',
            f'<link rel="self" href="Type/{flow}"/><e:ReadingType>{facts}<e:uom>72</e:uom></e:ReadingType>',
        ]
    return f'<feed xmlns:e="http://naesb.org/espi"><entry>{"</entry><entry>".join(entries)}</entry></feed>'


def records(series):
    return [{"at": stamp.isoformat(), "reading": {"kw": value}} for stamp, value in series.items()]


def open_meteo(series):
    stamps = series.tz_convert("Etc/GMT+3").index.strftime("%Y-%m-%dT%H:%M")
    hourly, daily = {"time": list(stamps), "sun": list(series)}, {"time": ["2024-01-30"], "sum": [1]}
    return json.dumps({"utc_offset_seconds": -10800, "hourly_units": {"sun": "W"}, "hourly": hourly, "daily": daily})


def separated(series, spelling, above="", heading="time", total=False):
    rows = [f"{stamp:{spelling}};{value}".replace(".", ",") for stamp, value in series.items()]
    rows += [f"{series.index[0]:{spelling}};{series.sum():.1f}".replace(".", ",")] * total
    return "\n".join([f"{above}{heading};power", *rows, ""])


WRITERS = {
    "NEM12": nem12,
    "Green Button": green_button,
    "records": lambda series: json.dumps({"data": records(series)}),
    "arrays": open_meteo,
    "pairs": lambda series: json.dumps([[int(stamp.timestamp() * 1000), value] for stamp, value in series.items()]),
    "by stamp": lambda series: json.dumps({"watts": {str(stamp): value for stamp, value in series.items()}}),
    "columns": lambda series: series.to_frame("power").to_json(date_format="iso"),
    "pages": lambda series: "\n".join(json.dumps({"data": records(half)}) for half in (series[:30], series[30:])),
    "zone above": lambda series: separated(series.tz_convert("Asia/Tokyo"), "%Y%m%d %-H:%M", "Zone: x\nTime zone;9\n"),
    "zone after": lambda series: separated(series, "%Y-%m-%d %H:%M (UTC)", total=True),
    "spelt order": lambda series: separated(series, "%m %d %Y %H:%M", heading="MM DD YYYY (UTC)"),
    "intervals": lambda series: separated(series, "%Y-%m-%dT%H:%MZ/PT30M", "# By a logger\n# "),
}


@settings(max_examples=20)
@given(
    st.sampled_from(sorted(WRITERS)),
    st.dates(pd.Timestamp("2005-01-01").date(), pd.Timestamp("2029-01-01").date()),
    st.integers(0, 2**16),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
    st.sampled_from([[(0, 3)], [(0, 1), (1, 3)], [(1, 3), (0, 2)]]),
)
def test_a_known_series_comes_back(tmp_path_factory, form, day, seed, encoding, packed, days_by_file):
    times = clock(day, 144, "30min").tz_localize("Etc/GMT-10").tz_convert("UTC")
    series, folder = (
        pd.Series(np.random.default_rng(seed).integers(0, 999, 144) / 2, times),
        tmp_path_factory.mktemp("m"),
    )
    for number, (first, last) in enumerate(days_by_file, start=1):
        content = WRITERS[form](series[48 * first : 48 * last]).encode(encoding)
        saved(folder, gzip.compress(content) if packed else content, f"home_2024-0{number}.dat")
    assert read(folder, None, timezone="Australia/Sydney").to_dict() == series.to_dict()


def test_nem12_registers_and_null_intervals(tmp_path):
    sold = ["200,NMI0000001,E1B1,2,B1,,M,KWH,60,", "300,20240130," + "2," * 24 + "V,,,,", "400,1,3,N", "400,4,24,A"]
    path = saved(tmp_path, nem12(SERIES.shift(-10, "h"), *sold))
    assert read(path, "E1").tolist() == SERIES.tolist()
    np.testing.assert_array_equal(read(path, "B1"), [np.nan] * 3 + [2] * 21)


def test_green_button_follows_its_links_to_flow_and_scale(tmp_path):
    path = saved(tmp_path, green_button(SERIES, flows=(19, 1)))
    assert (read(path, "delivered").tolist(), read(path, "received").tolist()) == (list(SERIES), list(19 * SERIES))


def test_json_meters_are_registers_and_tables_are_chosen(tmp_path):
    meters = [{"type": name, "values": records(SERIES * factor)} for name, factor in (("Production", 1), ("FeedIn", 2))]
    path = saved(tmp_path, json.dumps({"unit": "Wh", "meters": meters, "plan": records(SERIES * 0)}))
    with pytest.raises(InputError, match=r"Set data.format.sheet to one of 'meters.values', 'plan'"):
        read(path, "FeedIn")
    assert read(path, "FeedIn", format__sheet="meters.values").tolist() == list(2 * SERIES)


WHOLE = {name: WRITERS[name](SERIES.shift(-10, "h")) for name in ("NEM12", "Green Button", "records", "arrays")}
LAUGHS = "".join(f'<!ENTITY a{level + 1} "{f"&a{level};" * 10}">' for level in range(9))
DAMAGED = {
    "has a DOCTYPE": f'<?xml version="1.0"?><!DOCTYPE feed [<!ENTITY a0 "ha">{LAUGHS}]><feed>&a9;</feed>',
    "XML nested over 32": "<feed>" * 100_000,
    "JSON nested over 32": "[" * 100_000,
    "nested over 32 deep": '{"a":' * 40 + "1" + "}" * 40,
    "no Green Button file": '<?xml version="1.0"?><plant><day>1</day></plant>',
    "a web page": "<!DOCTYPE html><html>Log in</html>",
    "reply that says .quota": '{"error": "quota"}',
    "the limit for JSON": "[" + "[]," * 2_000_000 + "[]]",
    "over 1,000 fields": json.dumps([{"at": "2024-01-30", str(number): 1} for number in range(2000)]),
    "96 stamps and 95 of 'sun": WHOLE["arrays"].replace("[0.0, ", "["),
    "is not a number": WHOLE["Green Button"].replace(">-1<", ">99999999<"),
    "row 3: this NEM12 file is damaged: the 300 record does not have 48": WHOLE["NEM12"].replace(",12.5,", ",", 1),
    "the length of its intervals": WHOLE["NEM12"].replace("KWH,30", "KWH,0"),
    "this is NEM13": "100,NEM13,202402090000,A,B\n250,1\n900\n",
}


@pytest.mark.parametrize("expected", DAMAGED)
def test_damage_is_refused_soon_and_in_little_memory(tmp_path, expected):
    path, started = saved(tmp_path, DAMAGED[expected]), time.process_time()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=expected):
            read(path, None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6 and time.process_time() - started < 5


@given(st.sampled_from(sorted(WHOLE)), st.floats(0.02, 0.99))
def test_a_file_cut_short_is_refused_as_what_it_is(tmp_path_factory, form, share):
    content = WHOLE[form][: int(share * len(WHOLE[form]))]
    with pytest.raises(InputError, match=r"this (NEM12 file|XML|JSON) is damaged"):
        read(saved(tmp_path_factory.mktemp("c"), content), None)


@settings(max_examples=20)
@given(st.sampled_from(sorted(WHOLE)), st.floats(0, 0.99), st.sampled_from('<>{}[]",:&\n\\x'))
def test_a_stray_character_is_refused_or_changes_no_reading(tmp_path_factory, form, share, stray):
    at = int(share * len(WHOLE[form]))
    try:
        values = read(saved(tmp_path_factory.mktemp("s"), WHOLE[form][:at] + stray + WHOLE[form][at:]), None)
    except InputError as error:
        assert "meter.csv" in str(error)
    else:
        assert ((values.to_numpy() == SERIES) | values.isna().to_numpy()).all() and values.count() >= 95


@pytest.mark.parametrize("form", WHOLE)
def test_documents_have_a_size_limit(tmp_path, monkeypatch, form):
    monkeypatch.setattr(grid, "MAX_DOCUMENT_BYTES", 100)
    with pytest.raises(InputError, match="the limit for"):
        read(saved(tmp_path, WHOLE[form]), None)
