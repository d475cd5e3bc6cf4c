"""Study folders that name one Optuna storage."""

import shutil

import optuna
import pytest

from fl_energy.search.study_folder import RECORD, StudyFolder
from fl_energy.search.study_settings import StudySettings
from fl_energy.storage import read_json, write_json


@pytest.fixture
def opened(tmp_path):
    def open_folder(name, data="same"):
        keys = {"experiment": {}, "space": {"window": [1]}, "trials": 9, "storage": f"sqlite:///{tmp_path}/all.db"}
        (tmp_path / name).mkdir(exist_ok=True)
        return StudyFolder(tmp_path / name, StudySettings(name="s", **keys), {"data": data})

    return open_folder


def values(folder):
    return [trial.value for trial in folder.study.trials]


def add(folder, value):
    folder.study.tell(folder.study.ask(), value)


@pytest.mark.parametrize("data", ["same", "other"])
def test_each_folder_has_its_own_trials(opened, data):
    first = opened("a")
    add(first, 1)
    first.study.ask()
    second = opened("b", data)
    assert not second.has_unfinished_trials()
    add(second, 2)
    assert (values(opened("a")), values(opened("b", data))) == ([1, None], [2]) and first.study.study_name == "s"


def test_a_moved_folder_keeps_its_study_and_a_copy_branches_off(opened, tmp_path):
    add(opened("a"), 1)
    (tmp_path / "a").rename(tmp_path / "moved")
    assert opened("moved").study.study_name == "s"
    shutil.copytree(tmp_path / "moved", tmp_path / "copy")
    add(opened("copy"), 2)
    add(opened("moved"), 3)
    assert (values(opened("moved")), values(opened("copy"))) == ([1, 3], [1, 2])


def test_a_released_folder_goes_on_under_its_name(opened, tmp_path):
    opened("a")
    record, storage = read_json(tmp_path / "a" / RECORD), f"sqlite:///{tmp_path}/all.db"
    write_json(tmp_path / "a" / RECORD, {key: record[key] for key in ("id", "identity", "seconds", "base")})
    optuna.delete_study(study_name="s", storage=storage)
    optuna.create_study(study_name="s", storage=storage).optimize(lambda _: 1, 1)
    assert values(opened("a")) == [1]
