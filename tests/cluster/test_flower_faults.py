"""A SuperLink and two SuperNodes, with a cable cut, a node held up and processes killed in the middle of a run."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pandas as pd
import psutil
import pytest
from flwr.common.constant import HEARTBEAT_DEFAULT_INTERVAL, HEARTBEAT_PATIENCE

import fl_energy
from tests.fleet import assert_same_scores, quick_experiment, quick_run, write_fleet
from tests.namespaces import NEEDS_ROOT, machines
from tests.processes import command, environment, processes_of, saved, wait_until, workers_of
from tests.superlink import NEEDS_KEYS, superlink

pytestmark = [pytest.mark.slow, pytest.mark.by_hand, NEEDS_KEYS]
SITES = ("customer_13", "birch")
PATIENCE = 1200


@pytest.fixture
def data(tmp_path):
    """Each node has its own file, and a sites.csv of one row, in its own folder."""
    together = write_fleet(tmp_path / "together", names=SITES)
    catalog = pd.read_csv(together / "sites.csv")
    for number, name in enumerate(SITES):
        own = shutil.copytree(together / "weather", tmp_path / name / "data" / "weather").parent
        shutil.copy(together / f"site{number}.csv", own)
        catalog.iloc[[number]].to_csv(own / "sites.csv", index=False)
    return together


@contextmanager
def running(folder, settings, **network):
    """The block runs beside the run, and gets a function that waits for something within it."""
    with ThreadPoolExecutor(1) as pool, superlink(folder, SITES, **network) as (start_node, run_app):
        for name in SITES:
            start_node(name, folder / name / "data")
        file = saved(quick_experiment(None, cluster__wait=PATIENCE, **settings), folder / "link" / "e.yaml")
        run = pool.submit(run_app, file, folder / "link" / "run", len(SITES), timeout=2 * PATIENCE)

        def until(condition):
            wait_until(lambda: condition() or run.done(), PATIENCE)
            assert not run.done(), run.result()

        yield until
        output = run.result()
    assert fl_energy.open_run(folder / "link" / "run").status == "complete", output


def received(folder, name, kind="train"):
    """How many such messages the node has taken in whole."""
    entries = (folder / f"{name}.log").read_text().split("Receiving: ")[1:]
    return sum(one.startswith(f"{kind} message") and "Received successfully" in one for one in entries)


def assert_same_run(folder, other):
    run = fl_energy.open_run(folder / "link" / "run")
    assert_same_scores(run, other)
    pd.testing.assert_series_equal(run.history["validation_loss"], other.history["validation_loss"], rtol=1e-5)


@NEEDS_ROOT
def test_a_run_across_namespaces_outlasts_a_cut_cable_and_a_node_then_forecasts_alone(tmp_path, data):
    settings, cut_off = {"methods": ["lstm:finetune"], "federation__rounds": 4}, SITES[0]
    own = tmp_path / cut_off
    with machines(tmp_path, ["link", *SITES]) as network:
        for name in network.holders:
            assert command(*network.on(name), "ls", tmp_path, env=environment()).split() == [name]
        with running(tmp_path, settings, host=network.address("link"), on=network.on) as until:
            until(lambda: received(tmp_path, cut_off) == 3)
            network.cut(cut_off)
            # Until the SuperLink has given the node up, and the server has asked again for a while.
            time.sleep(HEARTBEAT_PATIENCE * HEARTBEAT_DEFAULT_INTERVAL + 15)
            assert received(tmp_path, "birch") == 3
            network.restore(cut_off)

        network.cut(cut_off)
        (folder,) = own.glob("runs/*/customer-13-*")
        words = ["fl-energy", "forecast", folder, "--data", own / "data", "--out", own / "forecast.csv"]
        command(*network.on(cut_off), *words, env=environment(FL_ENERGY_HOME=own))

    # Round 3 came again, and none of the tries in between.
    assert [received(tmp_path, name) for name in SITES] == [5, 4]
    assert f"{network.address(cut_off)}:" in (tmp_path / "link.log").read_text()
    assert not list((tmp_path / "link").rglob("*.parquet"))
    on_ray = quick_run(data, tmp_path / "ray", runtime="ray", **settings)
    assert_same_run(tmp_path, on_ray)
    expected, issued = fl_energy.forecast(on_ray.path, data=own / "data"), pd.read_csv(own / "forecast.csv")
    assert issued["status"].tolist() == ["ok", "ok"]
    assert issued["forecast"].tolist() == pytest.approx(expected["forecast"].tolist(), rel=1e-4, abs=1e-4)


def test_a_run_outlasts_a_killed_worker_and_a_killed_client_app(tmp_path, data):
    home, settings = tmp_path / "birch", {"federation__rounds": 4}

    def held_up(until, after_round):
        """The worker, and the ClientApp that waits for it."""
        until(lambda: received(tmp_path, "birch", "evaluate") >= after_round)
        (worker,) = workers_of(home)
        worker.suspend()

        def waiting():
            with suppress(psutil.NoSuchProcess):
                return [one for one in processes_of(home, "flwr-clientapp") if one.net_connections("unix")]

        until(waiting)
        return worker, waiting()[0]

    with running(tmp_path, settings) as until:
        worker, _ = held_up(until, 1)
        worker.kill()
        worker, relay = held_up(until, 4)
        relay.kill()
        worker.resume()

    counts = [received(tmp_path, name) + received(tmp_path, name, "evaluate") for name in SITES]
    # A worker that dies before it has taken a message is replaced on the spot, without a repeat.
    assert counts in ([8, 9], [8, 10])
    assert_same_run(tmp_path, quick_run(data, tmp_path / "inline", **settings))


def test_a_late_node_skips_the_rounds_that_are_over_and_rejoins(tmp_path, data):
    with running(tmp_path, {"federation__rounds": 6, "federation__deadline": 25}) as until:
        until(lambda: received(tmp_path, "birch") == 2)
        (worker,) = workers_of(tmp_path / "birch")
        worker.suspend()
        try:
            until(lambda: received(tmp_path, SITES[0], "evaluate") == 4)
            time.sleep(3)
        finally:
            worker.resume()

    assert [received(tmp_path, name) for name in SITES] == [6, 4]
    run = fl_energy.open_run(tmp_path / "link" / "run")
    assert run.history["clients"].tolist() == [2, 1, 1, 1, 2, 2]
    assert run.methods["lstm:fedavg"]["missed"] == {"birch": {"too late": [2, 3, 4]}}
