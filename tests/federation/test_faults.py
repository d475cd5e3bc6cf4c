import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import Future
from pathlib import Path

import numpy as np
import psutil
import pytest
from flwr.app import Error, Message

import fl_energy
from fl_energy import InputError, RunError
from fl_energy.federation.client import participant
from fl_energy.federation.protocol import link
from fl_energy.federation.protocol.messages import UNREACHABLE, Content
from fl_energy.runs.paths import RunPaths
from fl_energy.runtime.flower_internals import act_as_server
from fl_energy.runtime.future_grid import FutureGrid
from fl_energy.runtime.inline import ClientProcess
from tests.federation.heard import rounds_heard, weighted_mean
from tests.fleet import assert_same_results, methods, quick_experiment, quick_run, write_fleet
from tests.processes import saved, wait_until


def test_fault_tolerant_counts_a_round_only_with_enough_replies(fleet, tmp_path, wiretap, outages):
    outages |= {("birch", 1), ("alder", 2), ("birch", 2)}
    run = quick_run(fleet, tmp_path, methods=methods("fault-tolerant"))
    assert run.history["clients"].tolist() == [2, 1, 3]
    first, _, third = rounds_heard(wiretap)
    np.testing.assert_allclose(first["result"], weighted_mean(first), atol=1e-6)
    np.testing.assert_array_equal(third["sent"], first["result"])


def test_plain_fedavg_stops_at_a_failed_client_and_can_be_resumed(full_run, fleet, tmp_path, outages):
    outages.add(("birch", 2))
    with pytest.raises(RunError, match=r"(?s)Client 'birch' failed.*the line is down"):
        quick_run(fleet, tmp_path)
    outages.clear()
    assert fl_energy.resume(tmp_path, quiet=True).predictions("lstm:fedavg").equals(full_run.predictions("lstm:fedavg"))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (
            lambda weights: Content(arrays={"vector": weights * np.nan}, numbers={"num-examples": 5, "loss": 0}),
            "not finite",
        ),
        (
            lambda weights: Content(arrays={"vector": weights[1:]}, numbers={"num-examples": 5, "loss": 0}),
            "wrong shape",
        ),
        (lambda weights: Content(arrays={"vector": weights}, numbers={"num-examples": -5, "loss": 0}), "malformed"),
    ],
)
def test_an_unfit_update_is_dropped_and_reported(fleet, tmp_path, monkeypatch, wiretap, spoil, reason):
    train = participant.ACTIONS["train"]
    monkeypatch.setitem(
        participant.ACTIONS,
        "train",
        lambda client, request: (
            spoil(request.arrays["vector"]) if client.settings.name == "birch" else train(client, request)
        ),
    )
    run = quick_run(fleet, tmp_path, federation__rounds=1)
    (entry,) = rounds_heard(wiretap)
    del entry["replies"]["birch"]
    np.testing.assert_allclose(entry["result"], weighted_mean(entry), atol=1e-6)
    assert run.methods["lstm:fedavg"]["missed"] == {"birch": {reason: [1]}}
    assert f'birch</td><td class="text">{reason}<' in (tmp_path / "report.html").read_text()


def test_simulated_dropouts_and_stragglers_are_the_ones_left_out(fleet, tmp_path):
    faults = {"dropouts": 0.25, "stragglers": 0.25, "delay": 1000}
    run = quick_run(fleet, tmp_path, faults=faults, federation={"rounds": 8, "deadline": 0.01})
    missed = run.methods["lstm:fedavg"]["missed"].values()
    assert {reason for reasons in missed for reason in reasons} == {"dropped out", "too late"}
    absences = [number for reasons in missed for rounds in reasons.values() for number in rounds]
    assert run.history["clients"].tolist() == [3 - absences.count(number) for number in range(1, 9)]


def test_a_deadline_ends_the_wait_for_a_slow_host_and_drops_its_work():
    never = Future()

    def prompt(messages):
        done = Future()
        done.set_result([Message(Content().to_records(), reply_to=message) for message in messages])
        return done

    act_as_server()
    grid = FutureGrid([prompt, lambda messages: never])
    line = link.Link(grid, dict(zip(grid.get_node_ids(), ["quick", "slow"], strict=True)), tolerant=True)
    replies = line.exchange(
        (Message(Content().to_records(), node, "train") for node in line.clients), optional=True, deadline=0.01
    )
    assert len(replies) == 1 and line.tally.missed == {"slow": {"too late": [0]}} and never.cancelled()


def test_the_median_withstands_garbage_that_ruins_the_mean(tmp_path):
    data = write_fleet(tmp_path / "data", names=list("abcdefg"))
    poisoned = {"faults": {"garbage": "c", "garbage_scale": 100}}
    chosen = [
        "ffnn:fedmedian",
        {"method": "ffnn:fedmedian", "label": "median"} | poisoned,
        {"method": "ffnn:fedavg"} | poisoned,
    ]
    run = quick_run(data, tmp_path / "run", methods=chosen, federation__rounds=8)
    errors = run.summary()["nrmse"]
    assert errors["median"] < 1.1 * errors["ffnn:fedmedian"] < errors["persistence"] < errors["ffnn:fedavg"]
    assert "In <b>ffnn:fedavg</b>, c sent simulated garbage" in (run.path / "report.html").read_text()


@pytest.fixture
def lose_birch(monkeypatch):
    """Its node is offline whenever the given function says so of a message."""
    answer = ClientProcess.answer
    monkeypatch.setattr(link, "_SECONDS_BETWEEN_TRIES", 0.01)

    def install(offline):
        def flaky(process, messages):
            lost = [message for message in messages if message.metadata.dst_node_id == 3 and offline(message)]
            errors = {id(message): Message(Error(UNREACHABLE, "gone"), reply_to=message) for message in lost}
            return [errors.get(id(message)) or answer(process, [message])[0] for message in messages]

        monkeypatch.setattr(ClientProcess, "answer", flaky)

    return install


def test_a_scheme_that_needs_everyone_waits_for_a_lost_node(fleet, tmp_path, lose_birch):
    unbroken = quick_run(fleet, tmp_path / "unbroken")
    tries = iter(range(1000))
    lose_birch(lambda message: next(tries) % 3 < 2)
    assert_same_results(quick_run(fleet, tmp_path / "broken"), unbroken)


def test_a_site_that_never_comes_back_is_left_out_of_every_mean(fleet, tmp_path, lose_birch):
    lose_birch(lambda message: "ditto" in message.content["config"]["facts"])
    run = quick_run(fleet, tmp_path, methods=methods("ditto"), federation__tolerate=True, cluster__wait=0.05)
    assert run.methods["lstm:ditto"]["unscored"] == ["birch"]
    others = run.site_metrics.query("method == 'persistence' and site != 'birch'")
    assert run.summary().loc["persistence", "nrmse"] == pytest.approx(others["nrmse"].mean())
    assert "never came back to be scored" in (tmp_path / "report.html").read_text()


def test_a_full_disk_leaves_the_last_checkpoint_whole(fleet, tmp_path, monkeypatch):
    unbroken, write = quick_run(fleet, tmp_path / "unbroken"), Path.write_bytes
    checkpoint = RunPaths(tmp_path / "run").server_checkpoint("lstm:fedavg")

    def half_way(path, content):
        if not checkpoint.exists():
            return write(path, content)
        write(path, content[: len(content) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full, pytest.raises(RunError, match="The disk is full"):
        full.setattr(Path, "write_bytes", half_way)
        quick_run(fleet, tmp_path / "run")
    assert [file for file in checkpoint.parent.rglob("*") if file.is_file() and file.suffix != ".npy"] == [checkpoint]
    assert_same_results(fl_energy.resume(tmp_path / "run", quiet=True), unbroken)


@pytest.mark.slow
@pytest.mark.by_hand
def test_ctrl_c_leaves_a_run_that_resumes_and_no_process(fleet, tmp_path):
    slow = {"faults": {"stragglers": 0.9, "delay": 0.3}, "federation__rounds": 6}
    experiment = quick_experiment(fleet, runtime="ray", tracking__mode="offline", out=tmp_path / "run", **slow)
    words = [sys.executable, "-m", "fl_energy", "run", saved(experiment, tmp_path / "e.yaml")]
    with subprocess.Popen(
        words, start_new_session=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as driver:
        wait_until(RunPaths(tmp_path / "run").server_checkpoint("lstm:fedavg").exists)
        started = psutil.Process(driver.pid).children(recursive=True)
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 130
    wait_until(lambda: not any(map(is_alive, started)), 15)
    assert fl_energy.open_run(tmp_path / "run").status == "interrupted"
    assert len(fl_energy.resume(tmp_path / "run", runtime="inline", quiet=True).history) == 6


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"faults__garbage": "brich"}, "no client 'brich'. Did you mean 'birch'"),
        ({"faults__dropouts": 0.1, "methods": "lightgbm:boosting"}, "only where weights are averaged"),
    ],
)
def test_faults_that_cannot_be_simulated(fleet, tmp_path, settings, expected):
    with pytest.raises(InputError, match=expected):
        quick_run(fleet, tmp_path, **settings)
