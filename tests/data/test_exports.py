"""Made-up files in the forms of real exports. forms/cases.tsv has the flags and the right result of each."""

import io
import shlex
from pathlib import Path

import pandas as pd
import pytest

from fl_energy.cli import main

FORMS = Path(__file__).parent / "forms"
CASES = pd.read_csv(FORMS / "cases.tsv", sep="\t", quoting=3, keep_default_na=False)


@pytest.mark.parametrize("case", list(CASES.itertuples()), ids=CASES["file"])
def test_a_form_reads_right_and_passes_inspection(case, capsys, tmp_path):
    command = ["inspect", str(FORMS / case.file), *shlex.split(case.flags)]
    assert main([*command, "--csv"]) == 0
    read = pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=["time"]).dropna()
    assert list(read.columns) == ["time", "value"]
    assert (len(read), read["value"].sum()) == (case.readings, pytest.approx(case.sum, abs=1e-6))
    assert [str(stamp) for stamp in read["time"].iloc[[0, -1]]] == [case.first, case.last]
    assert main([*command, "--out", str(tmp_path / "page.html")]) == 0
