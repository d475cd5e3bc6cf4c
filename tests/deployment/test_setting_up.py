import json
import shlex
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fl_energy
from fl_energy import InputError
from fl_energy.cli import main
from fl_energy.config.policy import load_policy
from fl_energy.deployment.credentials import new_key
from fl_energy.runtime.hub.folder import Hub, Member

KEY = new_key().public_key()


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "roof.csv").write_text("time,power\n")
    assert main(["coordinator", "init", "hub", "--host", "hub.example.org"]) == 0
    assert main(["node", "init", "home", "--invitation", "hub/invitation.json", "--data", "roof.csv"]) == 0
    return tmp_path


def test_no_private_key_is_in_what_is_handed_over(made):
    assert json.loads((made / "hub" / "invitation.json").read_text()).keys() == {
        "format_version",
        "host",
        "port",
        "certificate",
    }
    assert (made / "home" / "node.pub").read_text().split()[::2] == ["ecdsa-sha2-nistp256", "roof"]
    assert (made / "home" / "node.key").stat().st_mode & 0o077 == 0


def test_the_careful_policy_keeps_forecasts_at_home_and_its_suggestions_are_valid(made):
    file = made / "home" / "policy.yaml"
    assert not load_policy(file).forecasts and "neighbours" not in load_policy(file).schemes
    rules = [line[2:] for line in file.read_text().splitlines() if line.split(" ")[1:2] and line.split()[1][-1] == ":"]
    file.write_text("\n".join(line for line in rules if line[0].islower() and line.split(":")[0].isidentifier()))
    assert load_policy(file).budget == 40


def test_a_unit_keeps_an_odd_path_one_word(tmp_path):
    fl_energy.init_coordinator(hub := tmp_path / 'a "100%" $HOME', "10.0.0.1", quiet=True)
    (line,) = [one for one in (hub / "fl-energy-coordinator.service").read_text().splitlines() if "ExecStart" in one]
    words = shlex.split(line.removeprefix("ExecStart="))
    assert words == [sys.executable, "-m", "fl_energy", "coordinator", "serve", f'{tmp_path}/a "100%%" $$HOME']


def test_a_hub_gets_a_new_certificate_and_keeps_its_members(made, capsys):
    fl_energy.admit("hub", "home/node.pub")
    (made / "hub" / "hub.crt").unlink()
    fl_energy.init_coordinator("hub", "::1", 9000)
    assert "[::1]:9000" in capsys.readouterr().out
    assert main(["coordinator", "status", "hub"]) == 1
    shown = capsys.readouterr().out
    assert "roof" in shown and "The coordinator is not running." in shown


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("coordinator init hub --host a", "is a hub already"),
        ("coordinator init home --host a", "is not empty"),
        ("coordinator init new", "needs --host"),
        ("coordinator init new --host https://a", "expected the name or the IP address"),
        ("coordinator init new --host 0.0.0.0", "expected the name or the IP address"),
        ("coordinator init new --host a --port 70000", "from 1 to 65535"),
        ("coordinator serve hub --port 1", "--port does nothing"),
        ("coordinator serve home", "is no hub"),
        ("coordinator admit hub home/node.key", "not a node's public key"),
        ("coordinator admit hub home", "cannot be read"),
        ("coordinator remove hub home/node.pub", "is not admitted"),
        ("node init home --invitation hub/invitation.json --data roof.csv", "home already"),
        ("node init new --invitation home/node.json --data roof.csv", "not an invitation"),
        ("node init new --invitation hub/invitation.json --data nothing.csv", "Check --data"),
        ("node init new --invitation hub/invitation.json --data .", "would be read as readings"),
        ("node init new --invitation hub/invitation.json --data roof.csv --policy home/node.json", "home/node.json: "),
        ("node init new --invitation hub/invitation.json --data site --weather roof.csv", "would not be read"),
        ("node serve hub", "is no node's home"),
        ("forecast home", "has had no run yet"),
    ],
)
def test_a_slip_is_refused_and_leaves_nothing(made, words, cause, capsys):
    (made / "site").mkdir()
    (made / "site" / "sites.csv").write_text("site,file,weather\nroof,../roof.csv,own.csv\n")
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err and not (made / "new").exists()


def test_the_name_of_one_site_does_not_remove_a_node_of_several(made):
    key = fl_energy.admit("hub", "home/node.pub")
    Hub.at("hub").note(key, sites=["shed", "barn"])
    with pytest.raises(fl_energy.InputError, match="has the sites"):
        fl_energy.remove("hub", "shed")
    assert fl_energy.remove("hub", key) == key


def test_a_key_file_may_end_in_blank_lines(made):
    (made / "sent.pub").write_text((made / "home" / "node.pub").read_text() + " \n\n")
    assert Member.read(made / "sent.pub") == Member.read(made / "home" / "node.pub")


@given(st.text(), st.binary(max_size=8), st.integers(0, 200))
def test_a_key_file_reads_back_and_a_damaged_one_is_refused_or_the_same(tmp_path_factory, name, junk, place):
    member, file = Member.of_key(KEY, name), tmp_path_factory.getbasetemp() / "node.pub"
    file.write_bytes(line := member.as_line().encode())
    assert Member.read(file).key == member.key and Member.read(file).name.isprintable()
    file.write_bytes(line[:place] + junk + line[place:])
    try:
        assert Member.read(file).key == member.key
    except InputError as error:
        assert "not a node's public key" in str(error)
