"""One site in several files, and several meters or tables in one."""

import shutil

import numpy as np
import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.config.data_settings import DataSettings
from fl_energy.data.sites import folders as site_folders
from fl_energy.data.sites.discovery import find_sites
from tests.files import clock, read, saved, series_of
from tests.fleet import quick_run, statuses

TABLE = pd.DataFrame({"time": clock("2024-01-11", 72), "power": np.arange(72.0) % 7})
DAYS = [TABLE[start : start + 24] for start in (0, 24, 48)]


def folder_of(folder, names, tables=DAYS):
    for name, table in zip(names, tables, strict=False):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        saved(folder, table, name)
    return folder


def names_in(folder):
    return [site.name for site in find_sites(DataSettings(path=folder))]


@pytest.mark.parametrize(
    "names",
    [
        "roof_2024-01-11.csv roof_2024-01-12.csv roof_2024-01-13.csv",
        "20240111-roof.csv 20240112-roof.csv 20240113-roof.csv",
        "roof_202401.csv roof_202402.csv roof_202403.csv",
        "roof-January.csv roof-February.csv roof-March.csv",
        "roof.csv roof(1).csv roof(2).csv",
        "roof_1.csv roof_2.csv roof_3.csv",
        "roof/a.csv roof/b.csv roof/old/c.csv",
    ],
)
def test_files_that_follow_each_other_are_the_site_of_the_whole_file(tmp_path, names):
    parts = series_of(folder_of(tmp_path / "parts", names.split()))
    assert parts.fingerprint() == series_of(saved(tmp_path, TABLE, "roof.csv")).fingerprint()


@pytest.mark.parametrize("rows", ["roof,x*.csv,", "roof,xa.csv,\nroof,xb.csv,5\nroof,xc.csv,", "roof,*,"])
def test_where_it_is_unclear_the_catalog_says(tmp_path, rows):
    folder_of(tmp_path, ["xa.csv", "xb.csv", "xc.csv"])
    with pytest.raises(InputError, match=r"follow each other. Add a sites.csv"):
        read(tmp_path)
    saved(tmp_path, f"site,file,capacity\n{rows}", "sites.csv")
    assert read(tmp_path).tolist() == TABLE["power"].tolist()


def test_numbers_that_look_like_years_may_be_sites(tmp_path):
    folder_of(tmp_path, ["m_2019.csv", "m_2020.csv", "m_2021.csv"], [TABLE, TABLE[3:].assign(power=1), TABLE])
    saved(tmp_path, '{"created": "2024-01-01"}', "package.json")
    assert names_in(tmp_path) == ["m_2019", "m_2020", "m_2021"]


def test_the_sites_of_a_run_stay_apart_whatever_their_names(tmp_path):
    folder_of(tmp_path, ["a.csv", "a_2024-01.csv", "a_2024-02.csv"])
    names = ["a", "a_2024-01", "a_2024-02"]
    assert [site.name for site in find_sites(DataSettings(path=tmp_path), known=names)] == names


def test_folders_named_like_periods_are_asked_about(tmp_path):
    folder_of(tmp_path, [f"2024-01-{day}/roof.csv" for day in (11, 12, 13)])
    with pytest.raises(InputError, match="may be periods or sites"):
        read(tmp_path)
    saved(tmp_path, "site,file\nroof,*/roof.csv", "sites.csv")
    assert read(tmp_path).tolist() == TABLE["power"].tolist()


def test_an_archive_of_months_is_read_once_unpacked_as_advised(tmp_path):
    months = folder_of(
        tmp_path / "months", ["a_2024-01.csv", "a_2024-02.csv", "Metadata.csv"], [TABLE[:70], TABLE[70:], TABLE]
    )
    archive = shutil.make_archive(tmp_path / "months", "zip", months)
    with pytest.raises(InputError, match=r"several tables: .* Unpack"):
        read(archive)
    assert read(months).tolist() == TABLE["power"].tolist()


def test_listing_opens_no_file_where_names_decide(tmp_path, monkeypatch):
    monkeypatch.delattr(site_folders, "open_file")
    assert names_in(folder_of(tmp_path / "a", ["1.csv", "2.csv"], [TABLE, TABLE])) == ["1", "2"]
    assert names_in(folder_of(tmp_path / "b", ["7_2024-01.csv", "7_2024-02.csv", "8_2024-01.csv"])) == ["7", "8"]


def test_an_overlap_must_agree(tmp_path):
    names = ["a_2024-01.csv", "a_2024-02.csv"]
    assert read(folder_of(tmp_path, names, [TABLE[:50], TABLE[20:]])).tolist() == TABLE["power"].tolist()
    folder_of(tmp_path, names, [TABLE[:50].assign(power=0), TABLE[20:]])
    with pytest.raises(InputError, match=r"a_2024-01.csv and a_2024-02.csv differ.*sites.csv.*duplicates to last"):
        read(tmp_path)
    assert read(tmp_path, format__duplicates="last").tolist() == [0] * 20 + TABLE["power"][20:].tolist()


def test_files_of_another_form_are_not_joined(tmp_path):
    names = ["a_2024-01.csv", "a_2024-02.csv"]
    with pytest.raises(InputError, match="it has 'watts' where"):
        read(folder_of(tmp_path, names, [DAYS[0], DAYS[1].rename(columns={"power": "watts"})]))
    with pytest.raises(InputError, match="the unit changes to 'W'"):
        read(folder_of(tmp_path, names, [DAYS[0].assign(unit="kW"), DAYS[1].assign(unit="W")]))


def test_one_days_file_takes_the_order_of_its_date_from_the_others(tmp_path):
    days = [day.assign(time=day["time"].dt.strftime("%d/%m/%Y %H:%M")) for day in DAYS]
    assert list(read(folder_of(tmp_path, ["a/1.csv", "a/2.csv", "a/3.csv"], days)).index) == list(TABLE["time"])


def test_sites_in_weekly_files_are_run_forecast_scored_and_updated(fleet, tmp_path):
    def write(weeks):
        for name, file in (("a", "site0.csv"), ("b", "site1.csv")):
            table = pd.read_csv(fleet / file)
            for week in weeks:
                folder_of(tmp_path / "data", [f"{name}_2023-03-{5 + 7 * week:02}.csv"], [table[week * 168 :][:168]])
        return tmp_path / "data"

    run = quick_run(write([0, 1]), tmp_path / "run", methods=["ffnn:fedavg"], federation__rounds=1)
    data = write([2])
    assert sorted(fl_energy.update(run, data, out=tmp_path / "next", quiet=True).stored.sites) == ["a", "b"]
    assert set(fl_energy.score(run, data).by_week["site"]) >= {"a", "b"}
    whole = fl_energy.forecast(run, data)
    for file in [*data.glob("*-05.csv"), *data.glob("*-12.csv")]:
        file.unlink()
    assert set(statuses(whole)) == {"a", "b"} and fl_energy.forecast(run, data).equals(whole)
    assert set(statuses(fl_energy.forecast(run, data / "b_2023-03-19.csv"))) == {"b"}


def test_gas_read_once_a_day_is_a_register_of_its_own(tmp_path):
    rows = [TABLE.assign(meter=1, what="Electricity"), TABLE[::24].assign(meter=2, what="Natural gas", power=[7, 8, 9])]
    path = saved(tmp_path, pd.concat(rows))
    assert read(path).tolist() == read(path, "electricity").tolist() == TABLE["power"].tolist()
    assert read(path, "natural gas").tolist() == [7, 8, 9]


@pytest.mark.parametrize(("column", "late"), [("register", "0s"), ("entity_id", "7min")])
def test_a_register_with_few_rows(tmp_path, column, late):
    few = TABLE[9:11].assign(power=[50, 60], time=TABLE["time"] + pd.Timedelta(late), **{column: "peak"})
    path = saved(tmp_path, pd.concat([TABLE.assign(**{column: "load"}), few]))
    assert (read(path, "load").tolist(), read(path, "peak").tolist()) == (TABLE["power"].tolist(), [50, 60])


def test_stacked_tables_are_told_apart_by_their_titles(tmp_path):
    blocks = [
        f"Energy {flow}\nFor 2024-01-11\n{day.assign(power=day['power'] * factor).to_csv(index=False)}Total,9\n\n"
        for day in DAYS
        for flow, factor in (("bought", 1), ("sold", 2))
    ]
    path = saved(tmp_path, "Account,12\n" + "".join(blocks))
    assert read(path).tolist() == read(path, "bought").tolist() == TABLE["power"].tolist()
    assert read(path, "sold power").tolist() == (2 * TABLE["power"]).tolist()


def test_inspect_suspects_a_code_and_its_advice_removes_it(tmp_path):
    power = np.where(np.arange(72) % 30 == 5, 65535.0, np.arange(72) * 7 % 24)
    path = saved(tmp_path, TABLE.assign(power=power))
    assert "'power' is 65535 on 3 rows" in " ".join(fl_energy.inspect(path).findings["meter"])
    cured = fl_energy.inspect(path, {"data.format.missing": [65535]})
    assert cured.sites["missing"].item() == 3 and "code" not in " ".join(cured.findings["meter"])
