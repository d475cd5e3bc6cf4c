"""Where plug-ins come from, and how they reach other processes."""

import json
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.config.plugin_settings import arguments_for
from fl_energy.config.registry import MODELS
from tests.fleet import assert_same_results, quick_experiment, quick_run
from tests.plugins.samples import TCN, TRIMMED, plugin_file, registered, shared_weights
from tests.processes import command, environment, saved
from tests.search.test_studies import study_of
from tests.test_resume import interrupt_at_checkpoint

ROOT = Path(__file__).parents[2]
MINE = '@fl_energy.model("mine")\nclass Mine(Plain): pass\n'


def cli(*words):
    return main(list(map(str, words)))


@pytest.fixture
def experiment(fleet, tmp_path):
    return saved(quick_experiment(fleet, methods="mine:fedavg", out=tmp_path / "run"), tmp_path / "e.yaml")


@pytest.mark.parametrize(
    ("code", "flags", "expected"),
    [
        ("import missing_package", "", r"plugin.py cannot be imported: ModuleNotFoundError.*plugin.py, line 3"),
        ("def broken(:", "", "cannot be imported: SyntaxError.*line 3"),
        ("raise SystemExit(0)", "", "cannot be imported: SystemExit"),
        ("", "--plugin nowhere.py", "nowhere.py cannot be read"),
        ("", "", "there is no model 'mine'.*--plugin"),
        (MINE.replace("mine", "lstm"), "", "'lstm' of plugin.py has the name of the model 'lstm' of fl_energy"),
        (MINE + MINE.replace("Mine", "Other"), "", "has the name of the model 'mine' of plugin.py"),
        (
            MINE.replace("mine", "tcn"),
            f"--plugin {TCN}",
            "'tcn' of tcn.py has the name of the model 'tcn' of plugin.py",
        ),
        (MINE.replace("mine", "persistence"), "", "the name of a baseline"),
        (MINE.replace("mine", "My.Net"), "", "'My.Net' cannot name a model"),
        (MINE.replace('("mine")', ""), "", "needs a name"),
        (MINE.replace("Plain", "nn.Module"), "", "must be a subclass of pytorch_lightning.LightningModule"),
        (MINE.replace("Plain", "pl.LightningModule"), "", "must take `shape` first"),
        ('fl_energy.strategy("fedavg")(print)', "", "has the name of the strategy 'fedavg' of fl_energy"),
        ('fl_energy.strategy("ditto")(print)', "", "the name of a built-in scheme"),
        (MINE, "--set models.mine.widht=3", "Unknown key 'models.mine.widht'.* Did you mean 'width'"),
        (MINE, "--set models.mine.width=many", "models.mine.width is 'many'"),
        (MINE, "--set models.mien.width=3", "Unknown key 'models.mien'. Did you mean 'mine'"),
        (MINE, "--set methods.0.models.mine.depth=3", "Unknown key 'models.mine.depth'"),
    ],
)
def test_a_faulty_plug_in_exits_2_with_one_message(experiment, tmp_path, capsys, code, flags, expected):
    assert cli("run", experiment, "--plugin", plugin_file(tmp_path, code), *flags.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert re.search(expected, message) and not (tmp_path / "run").exists()


def test_settings_take_the_type_of_their_annotation_or_default():
    def build(self, shape, needed, count=1, rate=0, decay=0.5, sizes=(1,), depth: int = 2): ...

    registered(__init__=build)
    given = {"needed": "x", "count": 4.0, "rate": "1e-3", "decay": 1, "sizes": [2, 3], "depth": "3"}
    converted = {"needed": "x", "count": 4, "rate": 0.001, "decay": 1.0, "sizes": (2, 3), "depth": 3}
    assert repr(arguments_for(MODELS.entries["mine"], given)) == repr(converted)
    with pytest.raises(InputError, match=r"models\.mine\.needed is missing"):
        arguments_for(MODELS.entries["mine"], {})


def test_a_file_names_its_plug_ins_relative_to_itself_and_a_method_overrides_their_settings(fleet, tmp_path):
    plugin_file(tmp_path, "from beside import WIDTH\n" + MINE)
    (tmp_path / "beside.py").write_text("WIDTH = 3")
    chosen = ["mine:fedavg", {"method": "mine:fedavg", "label": "wide", "models": {"mine": {"width": 9}}}]
    file = saved(quick_experiment(fleet, plugins="plugin.py", methods=chosen), tmp_path / "e.yaml")
    run = fl_energy.run(file, {"out": tmp_path / "run"}, quiet=True)
    assert [len(shared_weights(run, label)["weights.bias"]) for label in ("mine:fedavg", "wide")] == [6, 9]
    assert run.record["plugins"] == [{"kind": "model", "name": "mine", "origin": "plugin.py"}]


def test_a_run_folder_names_its_plug_in_and_never_imports_it(experiment, fleet, tmp_path, capsys, monkeypatch):
    trace, run = tmp_path / "imported", tmp_path / "run"
    plugin = plugin_file(tmp_path, f"Path({str(trace)!r}).touch()\n{MINE}")
    interrupt_at_checkpoint(monkeypatch, 2)
    assert cli("run", experiment, "--plugin", plugin) == 130
    trace.unlink()
    assert cli("run", "--resume", run) == 2 and not trace.exists()
    assert "needs the model 'mine' of the plug-in plugin.py" in capsys.readouterr().err
    assert cli("run", "--resume", run, "--plugin", plugin) == 0
    trace.unlink()

    forecast = ["forecast", run, "--data", fleet, "--method"]
    assert cli(*forecast, "mine:fedavg") == cli("join", run, "--data", fleet, "--out", tmp_path / "new") == 2
    assert capsys.readouterr().err.count("needs the model 'mine' of the plug-in plugin.py. Give its file") == 2
    assert cli(*forecast, "persistence") == cli("report", run) == 0 and not trace.exists()
    assert cli(*forecast, "mine:fedavg", "--plugin", plugin) == 0 and trace.exists()


def test_a_model_that_computes_something_else_is_refused_and_other_edits_are_not(fleet, tmp_path, monkeypatch):
    plugin = tmp_path / "tcn.py"
    plugin.write_text(TCN.read_text())
    run = quick_run(fleet, tmp_path / "run", plugins=plugin, methods="tcn:fedavg")
    interrupt_at_checkpoint(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        quick_run(fleet, tmp_path / "broken", plugins=plugin, methods="tcn:fedavg")

    plugin.write_text(TCN.read_text().replace("2**depth", "3**depth"))
    with pytest.raises(InputError, match="computes something else"):
        fl_energy.forecast(run, fleet, "tcn:fedavg", plugins=plugin)
    with pytest.raises(InputError, match="computes something else"):
        fl_energy.resume(tmp_path / "broken", plugins=plugin, quiet=True)

    plugin.write_text("# Other defaults\n" + TCN.read_text().replace("= 16", "= 4").replace("0.005", "0.5"))
    assert_same_results(run, fl_energy.resume(tmp_path / "broken", plugins=plugin, quiet=True))


def test_a_package_offers_plug_ins_by_an_entry_point(experiment, fleet, tmp_path, monkeypatch):
    plugin_file(tmp_path, MINE, "lab_models.py")
    (tmp_path / "lab-1.dist-info").mkdir()
    (tmp_path / "lab-1.dist-info" / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1\n")
    (tmp_path / "lab-1.dist-info" / "entry_points.txt").write_text("[fl_energy.plugins]\nlab = lab_models\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert cli("run", experiment) == 0
    del MODELS.entries["mine"], sys.modules["lab_models"]
    assert len(fl_energy.forecast(tmp_path / "run", fleet, "mine:fedavg")) == 6


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["ray", "flower"])
@pytest.mark.by_hand
def test_files_and_the_programs_own_classes_reach_other_processes(fleet, tmp_path, runtime):
    registered()
    settings = {"plugins": [TCN, TRIMMED], "methods": "tcn:trimmed,mine:local", "federation__rounds": 2}
    runs = [quick_run(fleet, tmp_path / where, runtime=where, **settings) for where in ("inline", runtime)]
    assert_same_results(*runs, rtol=1e-4, atol=1e-5)


def test_a_class_that_cannot_travel_is_named(fleet, tmp_path):
    registered(unsendable=(number for number in ()))
    with pytest.raises(InputError, match=r"cannot be sent to other processes.*runtime inline"):
        quick_run(fleet, tmp_path, methods="mine:local", runtime="ray")


@pytest.mark.slow
@pytest.mark.by_hand
def test_a_study_searches_a_plug_ins_settings(fleet, tmp_path):
    plugin = plugin_file(tmp_path, MINE)
    space = {"models.mine.width": {"low": 2, "high": 3}, "methods": ["mine:fedavg", "mine:trimmed"]}
    base = {"methods": "mine:fedavg", "models__mine": {"width": 2}}
    study = study_of(fleet, tmp_path / "study", space, base, searcher="grid", trials=4)
    (tmp_path / "s.yaml").write_text(json.dumps(study | {"early_stopping": False}))
    tune = ["tune", tmp_path / "s.yaml", "--plugin", plugin, "--plugin", TRIMMED]
    assert cli(*tune) == 0
    trials = pd.read_csv(tmp_path / "study" / "trials.csv")
    assert set(trials["state"]) == {"COMPLETE"} and trials.groupby("models.mine.width")["bytes"].mean().diff()[3] > 0
    best = fl_energy.run(tmp_path / "study" / "best.yaml", {"out": tmp_path / "best"}, quiet=True)
    assert list(best.methods.values())[-1]["validation_nrmse"] == pytest.approx(trials["value"].min())

    plugin_file(tmp_path, MINE.replace("Plain", "Normed"))
    assert cli(*tune) == 2


def test_a_study_of_a_rate_that_the_model_does_not_use_is_refused(fleet, tmp_path):
    with pytest.raises(InputError, match="'tcn' has an optimiser of its own"):
        fl_energy.tune(study_of(fleet, tmp_path, experiment={"methods": "tcn:fedavg", "plugins": TCN}))


@pytest.mark.slow
@pytest.mark.by_hand
def test_the_manuals_examples_run_as_a_script_on_the_default_runtime(fleet, tmp_path):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "researchers" / "own-models.md").read_text(), re.DOTALL
    )
    (tmp_path / "script.py").write_text("\n".join(blocks))
    (tmp_path / "readings").symlink_to(fleet)
    output = command(sys.executable, "script.py", env=environment(), cwd=tmp_path)
    (run,) = map(fl_energy.open_run, (tmp_path / "runs").iterdir())
    assert run.config.runtime == "ray" and run.summary().loc["linear:trimmed", "skill"] > 0 and "val_loss" in output
