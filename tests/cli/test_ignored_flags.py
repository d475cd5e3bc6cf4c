"""A flag works, is refused, or is said to have no effect."""

import errno
import json
import os
import shlex
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy

import fl_energy
from fl_energy.cli import main
from fl_energy.runs.record import RunRecord
from tests.fleet import quick_experiment, quick_run
from tests.test_resume import interrupt_at_checkpoint


@pytest.fixture
def command(fleet, full_run, tmp_path, monkeypatch, capsys):
    """Runs a line in an empty folder, and gives its status and what it said on standard error."""
    monkeypatch.chdir(tmp_path)
    experiment = json.loads(quick_experiment(fleet).model_dump_json())
    Path("e.yaml").write_text(json.dumps(experiment))
    Path("s.yaml").write_text(json.dumps({"experiment": experiment, "space": {"window": [2]}, "trials": 1}))

    def given(line):
        line = line.replace("DATA", shlex.quote(str(fleet))).replace("RUN", shlex.quote(str(full_run.path)))
        return main(shlex.split(line)), capsys.readouterr().err

    return given


def change_catalog(folder, **columns):
    pd.read_csv(folder / "sites.csv").assign(**columns).to_csv(folder / "sites.csv", index=False)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("run e.yaml --weather gone.csv", "gone.csv would not be read"),
        ("run e.yaml --weather DATA/site1.csv", "site1.csv would not be read"),
        ("run DATA/site0.csv --target power --weather gone.csv", "gone.csv would not be read"),
        ("inspect DATA/sites.csv --weather gone.csv", "gone.csv would not be read"),
        ("tune s.yaml --set experiment.data.weather=gone.csv", "gone.csv would not be read"),
        ("tune s.yaml --set 'space={data.weather: [gone.csv]}'", "gone.csv would not be read"),
        ("join RUN --data DATA --weather gone.csv", "gone.csv would not be read"),
        ("submit e.yaml --weather gone.csv --address http://127.0.0.1:9", "gone.csv would not be read"),
        ("inspect DATA --csv --out r.xlsx", "ends in .csv"),
        ("inspect DATA --csv --out e.yaml.html", "ends in .csv"),
        ("inspect DATA --out r.csv", "ends in .html"),
        ("report RUN --table latex --out t.csv", "ends in .tex"),
        ("report RUN --table markdown --out t.HTML", "ends in .md"),
        ("job logs 0123abcd --out log.txt --address http://127.0.0.1:9", "--out is for `job fetch`"),
        ("job status 0123abcd --follow --address http://127.0.0.1:9", "--follow is for `job logs`"),
        ("run --resume RUN --seed 3", "so --seed cannot be given"),
    ],
)
def test_a_flag_that_cannot_work_is_refused_and_nothing_is_written(command, line, reason):
    status, said = command(line)
    assert status == 2 and reason in said
    assert sorted(file.name for file in Path().iterdir()) == ["e.yaml", "s.yaml"]


def test_weather_serves_the_sites_that_have_none(command, own_fleet):
    assert command(f"inspect {own_fleet} --weather {own_fleet}/weather/station.csv") == (0, "")
    change_catalog(own_fleet, weather=["weather/station.csv", "weather/station.csv", ""])
    status, said = command(f"inspect {own_fleet} --weather gone.csv")
    assert status == 2 and "'cedar' cannot be used: gone.csv" in said


def test_a_run_that_was_stored_with_unused_weather_resumes_and_is_joined(fleet, tmp_path, monkeypatch):
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path / "run")
    record = RunRecord.load(file := tmp_path / "run" / "run.json")
    record.but(config=record.config.with_data(weather=tmp_path / "gone.csv")).save(file)
    assert fl_energy.resume(tmp_path / "run", quiet=True).status == "complete"
    assert main(["join", str(file.parent), "--data", str(fleet / "site0.csv"), "--out", str(tmp_path / "new")]) == 0


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--timezone Europe/Lisbon", "--timezone Europe/Lisbon has no effect"),
        ("--weather-timezone UTC", "--weather-timezone has no effect"),
        ("--csv --resample 2h", "does not apply --resample"),
        ("--kind wind --kind pv", "--kind is given twice, so pv counts and wind does not"),
    ],
)
def test_a_flag_with_nothing_to_act_on_gets_a_warning(command, own_fleet, flags, warning):
    change_catalog(own_fleet, weather="", timezone="UTC")
    status, said = command(f"inspect {own_fleet} {flags}")
    assert status == 0 and warning in said


def test_secure_sums_without_a_federated_method_get_a_warning(command):
    status, said = command("run e.yaml --methods lstm:local --rounds 1 --secure")
    assert status == 0 and "--secure has no updates to hide" in said


def test_a_study_whose_database_has_no_room_says_so(command):
    def one_page_only(connection, _):
        connection.execute("PRAGMA max_page_count = 1")

    sqlalchemy.event.listen(sqlalchemy.Engine, "connect", one_page_only)
    try:
        status, said = command("tune s.yaml")
    finally:
        sqlalchemy.event.remove(sqlalchemy.Engine, "connect", one_page_only)
    assert status == 1 and "The disk is full" in said and "resume" not in said


def test_inspect_writes_its_csv_to_out_and_over_no_other_file(command):
    readings = "time,value\n2024-01-01 00:00,1.5\n2024-01-01 01:00,2.5\n2024-01-01 02:00,4\n"
    Path("meter.csv").write_text(readings)
    Path("notes.csv").write_text("a,b\n")
    statuses = [command(f"inspect meter.csv --csv --out {name}.csv")[0] for name in ("out", "out", "meter", "notes")]
    assert statuses == [0, 0, 2, 2] and pd.read_csv("out.csv")["value"].tolist() == [1.5, 2.5, 4]
    assert (Path("meter.csv").read_text(), Path("notes.csv").read_text()) == (readings, "a,b\n")


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), KeyboardInterrupt()])
def test_only_a_run_that_has_begun_is_told_to_resume(command, monkeypatch, failure):
    whole = Path.replace

    def failing_at(name):
        def replace(scratch, path):
            if name in path.name:
                raise failure
            whole(scratch, path)

        monkeypatch.setattr(Path, "replace", replace)

    status = 1 if isinstance(failure, OSError) else 130
    failing_at("")
    for line in (
        "forecast RUN --data DATA --out f.csv",
        "report RUN --out r.html",
        "inspect DATA",
        "run e.yaml --out r",
    ):
        returned, said = command(line)
        assert returned == status and "resume" not in said and "the same command again" in said
    failing_at("metrics.csv")
    returned, said = command("run e.yaml --out 'my run'")
    assert returned == status and said.endswith("To go on: fl-energy run --resume 'my run'\n")
    failing_at("nothing fails")
    assert command(said.rpartition("fl-energy ")[2])[0] == 0


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_study_that_was_stored_with_unused_weather_goes_on(fleet, tmp_path, monkeypatch):
    base = quick_experiment(fleet, data__weather=fleet / "site0.csv", federation__rounds=1).model_dump(mode="json")
    study = {"experiment": base, "space": {"window": [2, 3]}, "trials": 1, "out": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr("fl_energy.workflows.tune.check_flags_against_catalog", lambda _: None)
        fl_energy.tune(study, quiet=True)
    assert len(fl_energy.tune(study | {"trials": 2}, quiet=True).trials) == 2
