"""How a node's files are read and named is for its owner to say, and its account outlasts their names."""

import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.data.series.site_series import load_series
from fl_energy.data.sites.catalog import Site
from tests.fleet import edit_csv, quick_experiment, statuses
from tests.nodes import ask, deploy
from tests.privacy.test_policy import PLAIN, PRIVATE, home, node, task, training  # noqa: F401
from tests.test_resume import interrupt_at_checkpoint

# ruff: noqa: F811


def sites_of(folder):
    return fl_energy.open_run(folder).record["sites"]


def test_the_owner_names_the_sites_of_a_long_file_and_the_node_forecasts_by_that(node, home, tmp_path):
    edit_csv(node["data"], lambda table: pd.concat(table[["time", "power"]].assign(kreis=name) for name in (17, 18)))
    with pytest.raises(InputError, match=r"rule 'format'.*set format.site_column in the policy"):
        deploy([node], tmp_path / "refused", **PLAIN, data__format__site_column="kreis")
    (home / "policy.yaml").write_text("{format: {site_column: kreis, duplicates: first}, columns: [power]}")
    deploy([node], tmp_path / "run", **PLAIN, data__format__site_column="power")
    assert list(sites_of(tmp_path / "run")) == ["17", "18"]
    (folder,) = home.glob("runs/*/17-*")
    assert statuses(fl_energy.forecast(folder, node["data"])) == {"17": "ok", "18": "ok"}


def test_settings_that_name_nothing_anew_still_work(node, tmp_path):
    table = pd.read_csv(node["data"], parse_dates=["time"])
    table.insert(0, "until", table["time"] + pd.Timedelta(hours=1))
    table.to_csv(node["data"], index=False, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M", encoding="latin-1")
    stated = {"separator": ";", "decimal": ",", "date_order": "dmy", "header_row": 1, "encoding": "latin-1"}
    for column, hour in (("time", "00"), ("until", "01")):
        deploy([node], tmp_path / column, **PLAIN, data__format=stated | {"time_columns": [column]})
        assert sites_of(tmp_path / column)["mill"]["periods"]["train"][0].startswith(f"2023-03-05T{hour}")


@pytest.mark.parametrize(
    "settings",
    [
        {"features__covariates": ["occ"]},
        {"features__known_ahead": ["occ"]},
        {"features__covariates": ["power"]},
        {"data__target": "occ"},
        {"data__target": "o*"},
        {"data__derived": {"power": {"add": ["occ"]}}},
    ],
)
def test_a_column_does_not_pass_under_the_start_of_its_name(node, home, tmp_path, settings):
    edit_csv(node["data"], lambda table: table.rename(columns={"cloud": "power (bedroom)"}))
    (home / "policy.yaml").write_text("columns: [power, occ]")
    with pytest.raises(InputError, match="rule 'columns'") as refusal:
        deploy([node], tmp_path / "run", **PLAIN | settings)
    assert "occupied" not in str(refusal.value) and "bedroom" not in str(refusal.value)


def test_nor_is_it_picked_unasked_but_a_unit_may_be_left_out(node, home, tmp_path):
    edit_csv(node["data"], lambda table: table.rename(columns={"power": "Power [kW]"}))
    (home / "policy.yaml").write_text("columns: [power, occ, cloud]")
    deploy([node], tmp_path / "run", **PLAIN)
    assert fl_energy.open_run(tmp_path / "run").stored.layout.past_only == ["cloud"]


def test_no_loss_is_of_fewer_than_three_readings_without_a_policy_either(node, tmp_path, wiretap):
    for name, settings in {"short": {"split__validation": "2h"}, "sampled": {"training__windows": 1}}.items():
        with pytest.raises(InputError, match="rule 'fewest_rows'"):
            deploy([node], tmp_path / name, **PLAIN | settings)
    assert not {"train", "evaluate"} & {kind for kind, *_ in wiretap}


def test_the_hash_of_the_readings_cannot_be_tried_out_and_an_earlier_releases_run_resumes(node, tmp_path, monkeypatch):
    deploy([node], tmp_path / "new", **PLAIN)
    plain = load_series(
        Site(site="mill", file=node["data"]), quick_experiment(None, **PLAIN).preparation()
    ).fingerprint()
    assert sites_of(tmp_path / "new")["mill"]["fingerprint"] != plain
    interrupt_at_checkpoint(monkeypatch, 1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fl_energy.runs.site_ledger.Ledger.keyed", lambda _, digest: digest)
        deploy([node], tmp_path / "old", **PLAIN)
    deploy([node], tmp_path / "old", **PLAIN)
    assert sites_of(tmp_path / "old")["mill"]["fingerprint"] == plain


def test_the_budget_outlasts_a_new_monthly_file_and_new_names(node, home, tmp_path):
    (home / "policy.yaml").write_text("budget: 6")
    table, months = pd.read_csv(node["data"]), tmp_path / "months"
    months.mkdir()
    table[:400].to_csv(months / "mill_2023-03.csv", index=False)
    deploy([{"data": months}], tmp_path / "first", **PRIVATE)
    table[400:].to_csv(months / "mill_2023-04.csv", index=False)
    for data in (months, shutil.copy(node["data"], tmp_path / "other.csv")):
        with pytest.raises(InputError, match=r"rule 'budget': its epsilon over all runs would be 8"):
            deploy([{"data": data}], tmp_path / "again", **PRIVATE)


def test_a_server_cannot_pass_a_renamed_site_off_as_a_second_client_of_its_run(node, home, task, tmp_path):
    (home / "policy.yaml").write_text("budget: 3")
    assert ask(node, "train", training(task)).has_content()
    renamed = {"data": shutil.copy(node["data"], tmp_path / "other.csv")}
    assert "rule 'budget'" in ask(renamed, "train", training(task)).error.reason


def test_clients_that_share_a_home_and_a_run_spend_its_epsilon_once(fleet, home, tmp_path):
    (home / "policy.yaml").write_text("{budget: 4, largest_epsilon: 4}")
    nodes = [{"data": shutil.copy(fleet / f"site{number}.csv", tmp_path)} for number in range(2)]
    deploy(nodes, tmp_path / "run", **PRIVATE)
    with closing(sqlite3.connect(home / "ledger.sqlite")) as book:
        # As an earlier release left it.
        book.executescript("DROP TABLE enrolled; DROP TABLE seeds; DROP TABLE secret")
    (home / "witness.json").unlink()
    assert fl_energy.ledger().epsilon == dict.fromkeys(["site0", "site1"], pytest.approx(4, rel=1e-3))


@pytest.mark.parametrize("loss", ["is empty", "is gone", "has lost entries"])
def test_a_lost_ledger_stops_the_node(node, home, task, tmp_path, loss):
    file = home / "ledger.sqlite"
    ask(node, "train", training(task))
    older = file.read_bytes()
    ask(node, "train", training(task, 2))
    file.unlink() if loss == "is gone" else file.write_bytes(b"" if loss == "is empty" else older)
    for attempt in ("once", "twice"):
        with pytest.raises(InputError):
            deploy([node], tmp_path / attempt, **PLAIN)
    with pytest.raises(InputError, match=loss):
        fl_energy.ledger()
    file.unlink(missing_ok=True), (home / "witness.json").unlink()
    assert ask(node, "train", training(task), run="afresh").has_content()


def test_the_largest_epsilon_is_for_all_seeds_together(node, home, tmp_path, monkeypatch):
    (home / "policy.yaml").write_text("largest_epsilon: 9")
    with pytest.raises(InputError, match="this run would cost 12"):
        deploy([node], tmp_path / "three", **PRIVATE, seeds=[0, 1, 2])
    assert not fl_energy.ledger().epsilon
    deploy([node], tmp_path / "two", **PRIVATE, seeds=[0, 1])
    # With the noise given, only the rounds themselves tell what it costs.
    by_noise = PLAIN | {"privacy": {"mode": "client-gaussian", "noise": 1.5}}
    with pytest.raises(InputError, match="rule 'largest_epsilon'"):
        deploy([node], tmp_path / "noise", **by_noise, seeds=[0, 1, 2])
    assert 8 + 4 < fl_energy.ledger().epsilon["mill"] <= 8 + 9
