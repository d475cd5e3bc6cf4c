"""Made-up files in the forms of real exports. forms/cases.tsv has the flags and the right result of each."""

import io
import re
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


@pytest.mark.parametrize(
    ("file", "pattern", "replacement"),
    [
        ("three_tables_openmeteo.csv", r"(?<=\d)T(?=\d)", " "),
        ("three_tables_openmeteo.csv", r"2024-06-(\d\d)T", r"\1 Jun 2024 "),
        ("locations_openmeteo.csv", r"^.*", lambda line: line[0].upper()),
        ("locations_openmeteo.csv", r"(?m)^([^,\n]*),([^,\n]*)", r"\2,\1"),
        ("nem12.csv", r"^", "sep=,\n"),
    ],
)
def test_a_form_that_was_saved_again_reads_the_same(file, pattern, replacement, capsys, tmp_path):
    (tmp_path / file).write_text(re.sub(pattern, replacement, (FORMS / file).read_text("utf-8")), "utf-8")
    flags, read = shlex.split(CASES.set_index("file").loc[file, "flags"]), []
    for folder in (FORMS, tmp_path):
        assert main(["inspect", str(folder / file), *flags, "--csv"]) == 0
        read.append(capsys.readouterr().out)
    assert read[0] == read[1]
