import pytest

from fl_energy import InputError
from fl_energy.config.data_settings import DataSettings
from fl_energy.data.sites.discovery import find_sites, group_by_client
from fl_energy.readers.columns import match_column


def test_a_folder_without_a_catalog_has_a_site_per_file(tmp_path):
    for name in ("b.v2.CSV", "a.csv.gz", ".hidden.csv", "README.txt", "page.html"):
        (tmp_path / name).write_text("time,power\n2023-01-01,1\n")
    assert [site.name for site in find_sites(DataSettings(path=tmp_path))] == ["a", "b.v2"]


def test_the_catalog_groups_sites_on_clients(tmp_path):
    (tmp_path / "sites.csv").write_text("Site,File,Client\nc,c.csv,\na,a.csv,street\nb,b.csv,street\n")
    clients = group_by_client(find_sites(DataSettings(path=tmp_path)))
    assert {name: [site.name for site in sites] for name, sites in clients.items()} == {
        "street": ["a", "b"],
        "c": ["c"],
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("site,file,lattitude\na,a.csv,1", "Did you mean 'latitude'"),
        ("site,file\na,a.csv\na,a.csv", "row 3: site 'a' is listed twice, with the same file"),
        ("site,file,capacity\na,a.csv,1\na,b.csv,2", "row 3: site 'a' is listed twice, with another capacity"),
        ("site,file,capacity\na,a.csv,-3", "row 2: capacity is -3.0"),
        ("site,file,latitude\na,a.csv,38", "row 2: give both latitude and longitude"),
        ("site,file\na,", "row 2: file is missing"),
    ],
)
def test_a_fault_in_the_catalog_names_its_row(tmp_path, text, expected):
    (tmp_path / "sites.csv").write_text(text)
    with pytest.raises(InputError, match=expected):
        find_sites(DataSettings(path=tmp_path))


def test_a_column_matches_by_name_case_or_unique_start():
    names = ["Power", "Power (max)", "Energy (kWh)"]
    assert [match_column(wanted, names, "f", "--target") for wanted in ("POWER", "ener")] == ["Power", "Energy (kWh)"]
    with pytest.raises(InputError, match="'pow' fits 'Power', 'Power \\(max\\)'"):
        match_column("pow", names, "f", "--target")


def test_the_catalog_may_come_from_a_european_spreadsheet(tmp_path):
    (tmp_path / "sites.csv").write_text(
        "Our plants\nsite;file;latitude;longitude;capacity\n#1;a.csv;38,728;-9,138;2.050\n", "utf-16"
    )
    (site,) = find_sites(DataSettings(path=tmp_path))
    assert (site.name, site.latitude, site.longitude, site.capacity) == ("#1", 38.728, -9.138, 2050)


def test_remarks_in_the_catalog_are_passed_over(tmp_path):
    (tmp_path / "sites.csv").write_text("site,remarks,file,\na,on the roof,a.csv,\n")
    assert [site.file.name for site in find_sites(DataSettings(path=tmp_path))] == ["a.csv"]
