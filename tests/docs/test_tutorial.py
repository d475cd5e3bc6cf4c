"""The tutorial's commands, taken from its page, print what the page shows."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from fl_energy.cli import main

DOCS = Path(__file__).parents[2] / "docs"
DECIMAL = r"([-+]?\d+\.\d+)"


def steps():
    """Each block of commands, with the block of output that follows it."""
    blocks = re.findall(r"```(\w*)\n(.*?)```", (DOCS / "tutorial" / "README.md").read_text("utf-8"), re.DOTALL)
    assert [language for language, _ in blocks] == ["sh", "text"] * (len(blocks) // 2) != []
    return zip([text for _, text in blocks[::2]], [text for _, text in blocks[1::2]], strict=True)


def without_times(line):
    return re.sub(r"\b[\d.]+ (s|min)\b", "TIME", " ".join(line.split()))


def is_like(shown, printed):
    """Words and whole numbers must be equal, and decimals close. A line that ends in ... is cut short."""
    parts = re.split(DECIMAL, without_times(shown).removesuffix("..."))
    pattern = DECIMAL.join(map(re.escape, parts[::2])) + (".*" if shown.endswith("...") else "")
    match = re.fullmatch(pattern, without_times(printed))
    return bool(match) and [*map(float, match.groups())] == pytest.approx([*map(float, parts[1::2])], rel=0.08)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capfd):
    (tmp_path / "docs").symlink_to(DOCS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("COLUMNS", "120")
    for commands, shown in steps():
        for command in commands.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(command)
            if program == "cd":
                monkeypatch.chdir(*arguments)
            elif program == "fl-energy":  # In this process, which saves importing torch each time.
                assert main(arguments) == 0, command
            else:
                subprocess.run(["bash", "-o", "pipefail", "-c", command], check=True)
        printed = "\n".join(capfd.readouterr())
        for line in shown.splitlines():
            assert any(is_like(line, one) for one in printed.splitlines()), f"{line}\nis not in\n{printed}"


def test_output_is_compared_with_a_tolerance():
    assert is_like("local  0.0621  2.0 s  ok", " local 0.0630 11 s ok ")
    assert not is_like("local 0.0621 ok", "local 0.0721 ok")
    assert not is_like("local 0.0621 ok", "local 0.0621 stale-repaired")
