"""A utility's one table of all its meters, against a file for each."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.config.data_settings import DataSettings
from fl_energy.config.loading import as_stored
from fl_energy.data.sites.discovery import find_sites
from fl_energy.readers import listing, long_parquet, open_file, open_long
from fl_energy.readers.formats import parquet_rows
from fl_energy.readers.options import ReadOptions
from tests.fleet import assert_same_results, quick_run

METERS = ["007", "10", "9", "a/b c"]
HOURS = 24 * 15


@pytest.fixture(autouse=True)
def any_file_is_large(monkeypatch):
    monkeypatch.setattr(long_parquet, "_LARGE_ROWS", 10)


@pytest.fixture(scope="module")
def table():
    times, rng = pd.date_range("2024-03-20", periods=HOURS, freq="h", tz="Europe/Berlin"), np.random.default_rng(0)
    parts = [pd.DataFrame({"meter": name, "time": times, "power": rng.random(HOURS).round(3)}) for name in METERS]
    return pd.concat(parts, ignore_index=True)


def run_on(data, out, **more):
    return quick_run(data, out, data__kind="load", methods=["ffnn:fedavg"], federation__rounds=1, **more)


@pytest.fixture(scope="module")
def of_single_files(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    for number, (_, rows) in enumerate(table.groupby("meter")):
        rows.drop(columns="meter").to_csv(folder / f"{number}.csv", index=False)
    pd.DataFrame({"site": METERS, "file": [f"{at}.csv" for at in range(4)]}).to_csv(folder / "sites.csv", index=False)
    return run_on(folder, tmp_path_factory.mktemp("run"))


def write(table, path, form):
    by_time = table.sort_values("time", kind="stable").assign(week=lambda rows: rows["time"].dt.isocalendar().week)
    if form == "by site":
        table.to_parquet(path := path / "all.parquet", row_group_size=HOURS // 2)
    elif form == "by time":
        rows = by_time.drop(columns="week").astype({"meter": "category"})
        rows.to_parquet(path := path / "all.parquet", row_group_size=500)
    else:
        rows = by_time if "week" in form else by_time.drop(columns="week")
        rows.to_parquet(path := path / "all", partition_cols=form.split("/"), index=False)
        (path / "_SUCCESS").touch()
    return path


@pytest.mark.parametrize("form", ["by site", "by time", "meter", "week", "week/meter", "meter/week"])
def test_a_long_table_gives_the_results_of_a_file_for_each_site(table, of_single_files, tmp_path, form):
    run = run_on(data := write(table, tmp_path, form), tmp_path / "run")
    assert_same_results(run, of_single_files)
    expected = fl_energy.forecast(of_single_files, of_single_files.config.data.path)
    pd.testing.assert_frame_equal(fl_energy.forecast(run, data), expected)


@pytest.mark.parametrize(
    ("form", "sites_at_once", "passes"), [("by time", 4, 1), ("week", 4, 1), ("by time", 2, 2), ("by site", 1, 1)]
)
def test_its_rows_are_not_read_once_a_site(table, tmp_path, monkeypatch, form, sites_at_once, passes):
    monkeypatch.setattr(parquet_rows, "_ROWS_AT_ONCE", sites_at_once * HOURS)
    data, counts, read = write(table, tmp_path, form), [], pq.ParquetFile.read_row_group
    zones = pd.DataFrame({"site": METERS, "file": data.name, "timezone": ["UTC", "CET", "UTC", "EET"]})
    zones.to_csv(tmp_path / "sites.csv", index=False)
    # Finding its site column takes a few rows more.
    assert open_long(data, ReadOptions())

    def counted(stored, group, columns=None, **options):
        counts.append(stored.metadata.row_group(group).num_rows * ("power" in (columns or ())))
        return read(stored, group, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", counted)
    run_on(tmp_path / "sites.csv", tmp_path / "run")
    assert sum(counts) == passes * len(table)


@settings(max_examples=15)
@given(st.lists(st.sampled_from([3, 20, 100]), min_size=12, max_size=40), st.integers(1, 20))
def test_each_site_gets_its_own_rows_in_their_order(tmp_path_factory, meters, group):
    file = tmp_path_factory.mktemp("rows") / "all.parquet"
    pd.DataFrame({"meter": meters, "row": range(len(meters))}).to_parquet(file, row_group_size=group)
    rows = parquet_rows.RowsBySite(file, [file], "meter")
    found = {name: rows.of(name)["row"].to_pylist() for name in reversed(rows.counts)}
    assert found == {str(one): [at for at, meter in enumerate(meters) if meter == one] for one in meters}


def test_a_meter_that_was_replaced_is_one_site(table, tmp_path):
    rows = table[:HOURS].assign(meter=np.where(np.arange(HOURS) < 200, 1, 2))
    rows.to_parquet(tmp_path / "home.parquet")
    assert names_in(tmp_path / "home.parquet") == ["home"]


def test_files_that_each_repeat_their_sites_name_are_named_as_before(table, tmp_path):
    for name in ("10", "9"):
        table[table["meter"] == name].to_parquet(tmp_path / f"home{name}.parquet")
    assert names_in(tmp_path) == ["home10", "home9"]


def test_an_older_run_keeps_the_names_of_its_folders(table, tmp_path):
    stored = as_stored({"data": {"path": write(table[table["meter"] == "9"], tmp_path, "meter")}})
    assert [site.name for site in find_sites(DataSettings(**stored["data"]))] == ["meter=9"]


def test_a_part_that_arrives_later_is_read(table, tmp_path):
    last_day = table["time"] > table["time"].max() - pd.Timedelta(days=1)
    run = run_on(data := write(table[~last_day], tmp_path, "week"), tmp_path / "run")
    table[last_day].to_parquet(data / "latest.parquet", index=False)
    assert set(fl_energy.forecast(run, data)["origin"]) == {table["time"].max()}


def names_in(path):
    return [site.name for site in find_sites(DataSettings(path=path))]


def test_numbered_parts_are_no_sites_even_if_each_holds_one(table, tmp_path):
    for number, (_, rows) in enumerate(table.groupby("meter")):
        rows.to_parquet(tmp_path / f"part-{number:05}.parquet", index=False)
    (tmp_path / "part-00004.parquet.tmp").touch()
    assert names_in(tmp_path) == METERS
    (tmp_path / "sample.csv").touch()
    with pytest.raises(InputError, match=r"sample\.csv lies among the parts"):
        names_in(tmp_path)


def test_the_weeks_of_one_meter_are_one_site(table, tmp_path):
    assert names_in(write(table[:HOURS].drop(columns="meter"), tmp_path, "week")) == ["all"]


def test_a_meter_with_one_register_is_read_as_those_with_two(table, tmp_path):
    exported = table[table["meter"] == METERS[-1]].assign(register="export", power=0.5)
    pd.concat([table.assign(register="import"), exported]).to_parquet(tmp_path / "all.parquet", row_group_size=200)
    read = open_file(tmp_path / "all.parquet", ReadOptions())
    assert read.table("007").values["import"].tolist() == table["power"][:HOURS].tolist()
    assert list(read.table(METERS[-1]).values) == ["import", "export"]


def test_a_meter_that_the_mornings_table_lacks_is_missing(table, of_single_files, tmp_path):
    write(table[table["meter"] != "9"], tmp_path, "by site")
    pd.DataFrame({"site": METERS, "file": "all.parquet"}).to_csv(tmp_path / "sites.csv", index=False)
    status = fl_energy.forecast(of_single_files, tmp_path).groupby("site")["status"].first()
    assert status.to_dict() == dict.fromkeys(METERS, "ok") | {"9": "missing-usual-day"}


def test_faults_name_their_place(table, tmp_path):
    pd.concat([table, table[HOURS:][:1].assign(power=5)]).to_parquet(file := tmp_path / "twice.parquet")
    with pytest.raises(InputError, match=f"twice.parquet, site '10', row {HOURS + 2}: .* is also on row 2"):
        open_file(file, ReadOptions()).table("10")
    table.assign(meter=table["meter"].mask(table.index == 7)).to_parquet(file := tmp_path / "blank.parquet")
    with pytest.raises(InputError, match="'meter' is empty in some rows"):
        open_file(file, ReadOptions())
    (data := write(table, tmp_path, "week")).joinpath("week=13", "cut.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"cut\.parquet: it cannot be read"):
        find_sites(DataSettings(path=data))
    table.rename(columns={"power": "Power"}).to_parquet(data / "week=13" / "cut.parquet")
    with pytest.raises(InputError, match=r"it has '.ower' where the part before it has '.ower'"):
        names_in(data)


def test_many_parts_are_listed_seldom_and_a_changed_one_is_seen(table, tmp_path, monkeypatch):
    data, walks, walk, now = write(table, tmp_path, "week"), [], listing.files_within, [0.0]
    monkeypatch.setattr(listing, "files_within", lambda folder: walks.append(folder) or walk(folder))
    monkeypatch.setattr(listing, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def largest():
        return max(open_long(data, ReadOptions()).table(meter).values["power"].max() for meter in METERS)

    assert largest() == table["power"].max() and len(walks) == 1
    part = next(data.rglob("*.parquet"))
    pd.read_parquet(part).assign(power=5.0).to_parquet(part)
    now[0] += 0.01
    assert largest() == 5
    # A command that looks for its sites never trusts an earlier look.
    pd.read_parquet(part).assign(power=6.0).to_parquet(part)
    assert len(find_sites(DataSettings(path=data, target="power"))) == len(METERS) and largest() == 6


@pytest.mark.parametrize(
    ("folders", "cause"),
    [
        (["register"], "Folder names such as 'register=.*' are not read"),
        (["meter", "register"], "register=export/part-0.parquet and register=import/part-0.parquet differ"),
    ],
)
def test_a_register_that_is_only_a_folders_name_is_told_as_the_cause(table, tmp_path, folders, cause):
    both = pd.concat([table.assign(register="import"), table.assign(register="export", power=table["power"] + 1)])
    both.to_parquet(tmp_path / "all", partition_cols=folders, index=False, basename_template="part-{i}.parquet")
    with pytest.raises(InputError, match=cause):
        run_on(tmp_path / "all", tmp_path / "run")


@pytest.mark.parametrize("form", ["large file", "small file", "csv", "days", "first days of one meter", "numbered"])
def test_shuffled_rows_are_read_as_sorted_ones(table, tmp_path, monkeypatch, form):
    data, rows = tmp_path / "all.parquet", table.sample(frac=1, random_state=0).reset_index(drop=True)
    monkeypatch.setattr(long_parquet, "_ROWS_TO_TRY", 5)
    if form == "small file":
        monkeypatch.setattr(long_parquet, "_LARGE_ROWS", len(rows))
    if form == "first days of one meter":
        rows = rows[(rows["meter"] == "9") | (rows["time"] >= "2024-03-25")]
    if form == "csv":
        rows.to_csv(data := tmp_path / "all.csv", index=False)
    elif "file" in form:
        rows.to_parquet(data, row_group_size=20)
    else:
        parts = rows.groupby("meter" if form == "numbered" else rows["time"].dt.date)
        for number, (day, part) in enumerate(parts):
            part.to_parquet(
                (data := tmp_path) / f"{f'{number:08}' if form == 'numbered' else day}.parquet", index=False
            )
    read = fl_energy.readings(data, {"data.target": "power"}).dropna()
    assert read["value"].tolist() == rows.sort_values(["meter", "time"])["power"].tolist()
    assert read["site"].unique().tolist() == METERS


@pytest.mark.parametrize("last", ["without the column", "damaged"])
def test_an_odd_file_among_those_of_single_sites_is_one_more_site(table, tmp_path, last):
    for name, (_, rows) in zip("abcd", table.groupby("meter"), strict=True):
        rows.to_parquet(tmp_path / f"{name}.parquet", index=False)
    if last == "damaged":
        (tmp_path / "d.parquet").write_bytes(b"PAR1")
    else:
        rows.drop(columns="meter").to_parquet(tmp_path / "d.parquet", index=False)
    assert [site.name for site in find_sites(DataSettings(path=tmp_path, target="power"))] == list("abcd")
