"""The reference lists the flags and keys that the code has."""

from docs.tools import generate_reference as generator
from fl_energy.config.policy import Policy


def blocks():
    return [block for text in generator.current_pages().values() for block in generator.BLOCK.findall(text)]


def outdated():
    return [page.name for page, text in generator.current_pages().items() if text != page.read_text(encoding="utf-8")]


def test_the_tables_are_up_to_date():
    assert outdated() == [], "run python docs/tools/generate_reference.py"


def test_every_command_and_every_file_has_a_table():
    markers = {(kind, words.strip()) for kind, words, _ in blocks()}
    assert {words for kind, words in markers if kind == "flags"} == set(generator.commands())
    # A marker without sections takes all keys that no other has, so none can be left out.
    assert {("keys", file) for file in generator.FILES} <= markers


def test_every_key_has_a_meaning():
    rows = [row for kind, _, table in blocks() if kind == "keys" for row in table.splitlines()]
    assert [row for row in rows if row.endswith("|  |")] == []


def test_a_changed_default_is_noticed(monkeypatch):
    class Changed(Policy):
        secure: bool = True

    monkeypatch.setitem(generator.FILES, "policy", Changed)
    assert outdated() == ["policy.md"]
