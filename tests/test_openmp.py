"""With the platform's name stubbed: the crash itself needs a Mac."""

import json
import os
import subprocess
import sys

import lightgbm
import numpy as np
import pytest

from fl_energy import InputError, openmp
from fl_energy.config.model_settings import LightGBMSettings
from fl_energy.models.trees.lightgbm_trees import LightGBMForecaster
from fl_energy.models.trees.rows import Rows
from tests.fleet import quick_run

THREADS_AFTER_IMPORT = """
import json, sys
{before}
real, sys.platform = sys.platform, {platform!r}
import fl_energy
sys.platform = real
has_torch = "torch" in sys.modules
import lightgbm, threadpoolctl
pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "openmp"]
print(json.dumps([has_torch, sorted(set(pools))]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "before", "expected"),
    [
        ("linux", "", [False, [3]]),
        ("darwin", "", [False, [1]]),
        ("darwin", "import torch; torch.set_num_threads(3)", [True, [1]]),
    ],
)
def test_on_a_mac_importing_the_package_leaves_every_openmp_library_one_thread(platform, before, expected):
    words = [sys.executable, "-c", THREADS_AFTER_IMPORT.format(platform=platform, before=before)]
    done = subprocess.run(words, env=os.environ | {"OMP_NUM_THREADS": "3"}, capture_output=True, check=True)
    assert json.loads(done.stdout) == expected


@pytest.mark.parametrize(("clash", "expected"), [(False, 2), (True, 1)])
def test_on_a_mac_trees_take_no_spare_cores(monkeypatch, clash, expected):
    asked, booster = [], lightgbm.Booster
    monkeypatch.setattr(openmp, "threads_clash", lambda: clash)
    monkeypatch.setattr(lightgbm, "Booster", lambda keys, data: asked.append(keys) or booster(keys, data))
    values = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    rows = Rows(values[:, 1:], values[:, 0].copy())
    LightGBMForecaster.fit_trees(None, rows, np.zeros(50), None, LightGBMSettings(trees=1), seed=0, threads=2)
    assert asked[0]["num_threads"] == expected


def test_a_missing_libomp_is_named_with_its_cure(fleet, tmp_path, monkeypatch):
    (tmp_path / "lightgbm.py").write_text("raise OSError('dlopen: Library not loaded: @rpath/libomp.dylib')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lightgbm")
    with pytest.raises(InputError, match="brew install libomp"):
        quick_run(fleet, tmp_path / "run", methods="lightgbm:local")
