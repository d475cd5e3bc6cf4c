import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import fl_energy
from fl_energy.cli import main
from tests.fleet import quick_experiment

ROOT = Path(__file__).parents[2]


def test_flags_are_shorthand_for_keys(fleet, tmp_path, capsys):
    flags = "--target POW --kind pv --timezone africa/accra --weather-timezone UTC --window 3 --horizon 2 --train 10d"
    flags += " --methods persistence,lstm:fedprox --rounds 2 --seed 4 --runtime inline --set tracking.mode=disabled"
    assert main(["run", str(fleet), *flags.split(), "--out", str(tmp_path)]) == 0
    run = fl_energy.open_run(tmp_path)
    config = run.config
    assert (config.data.timezone, config.split.train, config.window, config.seed) == ("Africa/Accra", "10d", 3, 4)
    assert run.methods["lstm:fedprox"]["rounds"] == 2
    assert f"{run.summary().loc['lstm:fedprox', 'nrmse']:.4f}" in capsys.readouterr().out


def test_an_experiment_file_with_data_and_overrides(fleet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.yaml").write_text(quick_experiment("elsewhere", name="../my study").model_dump_json())
    assert main(["run", "e.yaml", "--data", str(fleet), "--set", "federation.rounds=1"]) == 0
    (folder,) = Path("runs").glob("my-study-*")
    assert fl_energy.open_run(folder).methods["lstm:fedavg"]["rounds"] == 1


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("run DATA", "Give --target"),
        ("run DATA --target nope --runtime inline", "has no column 'nope'"),
        ("run DATA --target power --set trainig.epochs=3", "Unknown key 'trainig'. Did you mean 'training'?"),
        ("run DATA --target power --set rounds", "expected key.path=value"),
        ("run DATA --target power --window many", "window is 'many'"),
        ("run missing --target power", "missing does not exist"),
        ("run missing.yaml", "No such file"),
        ("run --resume DATA", "is not a run folder"),
        ("run --resume DATA --rounds 3", "keeps its settings"),
        ("run", "Nothing to run"),
    ],
)
def test_bad_input_exits_2_with_one_message(fleet, tmp_path, monkeypatch, capsys, arguments, expected):
    monkeypatch.chdir(tmp_path)
    assert main([str(fleet) if word == "DATA" else word for word in arguments.split()]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert expected in message
    assert list(tmp_path.glob("runs/*")) == []


def test_forecast_prints_or_saves_and_overwrites_only_forecasts(full_run, fleet, tmp_path, capsys):
    command = ["forecast", str(full_run.path), "--data", str(fleet), "--method", "persistence"]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert printed.splitlines()[5] == "persistence,cedar,2023-03-26T23:00:00+00:00,2023-03-27T00:00:00+00:00,1,0.0,ok"
    assert [main([*command, "--out", str(tmp_path / name)]) for name in ("f.csv", "f.csv", "f.parquet")] == [0, 0, 0]
    assert (tmp_path / "f.csv").read_text() == printed
    assert len(pd.read_parquet(tmp_path / "f.parquet")) == len(pd.read_csv(io.StringIO(printed)))
    (tmp_path / "readings.csv").write_text("time,power\n")
    assert main([*command, "--out", str(tmp_path / "readings.csv")]) == 2
    assert (tmp_path / "readings.csv").read_text() == "time,power\n"


def test_report_writes_the_same_page_again(full_run, tmp_path):
    assert main(["report", str(full_run.path), "--out", str(tmp_path / "again.html")]) == 0
    assert (tmp_path / "again.html").read_text() == (full_run.path / "report.html").read_text()


def output_and_imports(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "fl_energy", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    output, imported = output_and_imports("--help")
    assert "forecast" in output and "argparse" in imported
    assert not imported & {"torch", "pandas", "numpy", "ray", "flwr", "wandb", "pydantic"}


def test_inspect_imports_nothing_that_trains(fleet, tmp_path):
    flags = "--target POW --kind pv --timezone africa/accra --weather-timezone UTC"
    output, imported = output_and_imports("inspect", fleet, *flags.split(), "--out", tmp_path / "page.html")
    assert "page.html" in output and "pandas" in imported
    assert not imported & {"torch", "ray", "flwr", "wandb"}


def test_the_public_names_resolve_and_are_documented():
    manual = (ROOT / "docs" / "reference" / "python-api.md").read_text()
    for name in fl_energy.__all__:
        assert getattr(fl_energy, name).__name__ == name and f"`{name}" in manual


@pytest.mark.slow
def test_the_demo_says_that_it_is_simulated(tmp_path, capsys):
    shorter = {"data.simulate": 2, "federation.rounds": 2, "federation.finetune_epochs": 1, "runtime": "inline"}
    run = fl_energy.demo(tmp_path, shorter)
    assert "simulated" in capsys.readouterr().out and "<b>simulated</b>" in (run.path / "report.html").read_text()
    assert run.summary().loc["lstm:finetune", "skill"] > 0
    assert len(fl_energy.forecast(run, run.config.data.path)) == 2
