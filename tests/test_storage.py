import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_energy import InputError
from fl_energy.storage import Snapshot, read_json, replacing, safe_name


@given(st.text(), st.text())
def test_any_text_gives_a_harmless_file_name_of_its_own(one, other):
    assert re.fullmatch(r"[a-z0-9][a-z0-9-]{0,50}", safe_name(one))
    assert (safe_name(one) == safe_name(other)) == (one == other)


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="disk full"), replacing(tmp_path / "file") as scratch:
        scratch.write_text("half of the n")
        raise OSError("disk full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


def test_a_snapshot_comes_back_as_it_was(tmp_path):
    arrays = {"a/b": np.arange(6.0).reshape(2, 3).T, "step": np.array(3.0)}
    Snapshot({"weights": arrays}, {"loss": float("inf")}).save(tmp_path / "s")
    loaded = Snapshot.load(tmp_path / "s")
    np.testing.assert_equal(loaded.groups, {"weights": arrays})
    assert (loaded.groups["weights"]["step"].shape, loaded.facts) == ((), {"loss": float("inf")})


def test_damaged_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(b"\x10\0\0")
    with pytest.raises(InputError, match="damaged"):
        Snapshot.load(tmp_path / "cut")
    (tmp_path / "new").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="Upgrade fl_energy"):
        read_json(tmp_path / "new")
