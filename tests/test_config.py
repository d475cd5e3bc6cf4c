import re
from collections import Counter
from datetime import timedelta
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_energy import InputError, load_experiment
from fl_energy.config.loading import parse_assignment
from fl_energy.config.plugins import forgetting_plugin_files, load_plugin_files
from fl_energy.config.values import parse_duration
from fl_energy.federation.server.method_checks import check_methods

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"federation": {"round": 3}}, "Unknown key 'federation.round'. Did you mean 'rounds'?"),
        ({"methods": [{"method": "lstm:local", "training": {"epoch": 1}}]}, "Did you mean 'epochs'?"),
        ({"horizon": 0}, "horizon is 0: input should be greater than 0"),
        ({"split": {"train": "365"}}, "split.train is '365': expected a share between 0 and 1"),
        ({"data": {"timezone": "Lisbon"}}, "expected a time zone name"),
        ({"data": "folder"}, "data is 'folder': expected keys under it"),
        ({"methods": "lstm"}, "expected MODEL:SCHEME"),
        ({"methods": "lstm:local,lstm:local"}, "Two methods are labelled 'lstm:local'"),
        ({"methods": [{"method": "lstm:local", "label": "persistence"}]}, "Two methods are labelled"),
        ({"training": {"learning_rate": float("inf")}}, "finite"),
    ],
)
def test_a_fault_is_named_with_its_key(content, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        load_experiment(content)


def test_a_method_overrides_only_the_keys_it_sets_also_after_saving():
    experiment = load_experiment(
        {
            "models": {"lstm": {"units": [8, 8], "dropout": 0.2}},
            "methods": ["lstm:local", {"method": "lstm:local", "label": "wide", "models": {"lstm": {"units": 32}}}],
        }
    )
    for version in (experiment, load_experiment(experiment.model_dump(mode="json"))):
        plain, wide = (method.models.lstm for method in version.trained_methods())
        assert (plain.units, wide.units, wide.dropout) == ([8, 8], [32], 0.2)


def test_set_reaches_into_lists_and_reads_yaml_values():
    assignments = ["methods.1.training.learning_rate=1e-4", "features.covariates=[a, b]", "name=2024"]
    experiment = load_experiment({"methods": ["lstm:local", "lstm:fedavg"]}, dict(map(parse_assignment, assignments)))
    local, fedavg = experiment.trained_methods()
    assert fedavg.training.learning_rate == 0.0001 != local.training.learning_rate
    assert (experiment.features.covariates, experiment.name) == (["a", "b"], "2024")


def test_a_file_names_its_data_relative_to_itself(tmp_path):
    (tmp_path / "e.yaml").write_text("data: {path: readings}")
    assert load_experiment(tmp_path / "e.yaml").data.path == tmp_path / "readings"


@pytest.mark.parametrize(
    ("text", "expected"),
    [("seed: 1\nseed: 2", "line 2: 'seed' is given twice"), ("a: [1\nb: 2", "line 2"), ("", "holds no keys")],
)
def test_a_broken_file_is_explained(tmp_path, text, expected):
    (tmp_path / "e.yaml").write_text(text)
    with pytest.raises(InputError, match=expected):
        load_experiment(tmp_path / "e.yaml")


@given(st.integers(1, 10_000), st.sampled_from([("min", "minutes"), ("h", "hours"), ("d", "days"), ("w", "weeks")]))
def test_durations(count, unit):
    assert parse_duration(f"{count}{unit[0]}") == timedelta(**{unit[1]: count})


def test_an_unknown_scheme_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'fedavg'"):
        check_methods(load_experiment({"methods": "lstm:fedavgg"}))


@pytest.mark.parametrize("path", sorted((ROOT / "experiments").glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_experiments_load(path):
    experiment = load_experiment(path)
    with forgetting_plugin_files():
        load_plugin_files([ROOT / file for file in re.findall(r"--plugin (\S+)", path.read_text())])
        check_methods(experiment)
    assert experiment.name == path.stem


def test_a_long_horizon_gets_the_methods_of_an_issue_time_and_named_methods_keep_their_settings():
    issued, far, near = map(load_experiment, ({"issue": "00:00", "horizon": 24}, {"horizon": 12}, {"horizon": 11}))
    assert far.method_entries() == issued.method_entries() != near.method_entries()
    assert (far.training.windows, far.federation) == (730, issued.federation)
    named = load_experiment({"horizon": 24, "methods": "lstm:fedavg"})
    assert (named.training, named.federation) == (near.training, near.federation)


def test_model_replaces_that_of_every_method():
    experiment = load_experiment({"methods": "lstm:local,narx:ditto", "model": "ffnn"})
    assert [method.label for method in experiment.trained_methods()] == ["ffnn:local", "ffnn:ditto"]


def test_no_two_modules_share_a_name_but_a_command_and_its_workflow():
    files = [file for file in (ROOT / "fl_energy").rglob("[!_]*.py") if file.parent.name != "cli"]
    assert [name for name, count in Counter(file.name for file in files).items() if count > 1] == []
