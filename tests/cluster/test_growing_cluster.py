"""Clusters that start as a head without CPUs: under Ray's own autoscaler, and in a SLURM job."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pandas as pd
import psutil
import pytest

import fl_energy
from fl_energy.runs.paths import RunPaths
from tests.fleet import assert_same_scores, quick_experiment, quick_run, write_fleet
from tests.processes import CLUSTER_FILES, command, environment, free_port, saved, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.by_hand, pytest.mark.skipif(sys.platform != "linux", reason="for Linux")]

PROVIDER = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0, "RAY_USAGE_STATS_ENABLED": 0}


def assert_as_on_one_machine(folder, data, **settings):
    here = quick_run(data, folder.with_name("here"), **settings)
    assert_same_scores(fl_energy.open_run(folder), here)


@pytest.fixture
def autoscaling(tmp_path):
    """The environment of a head whose autoscaler starts workers on this machine, when there is a call for them."""
    address, head_id = f"127.0.0.1:{free_port()}", "f" * 51 + "00000"
    small = {"node_config": {}, "max_workers": 1, "resources": {"CPU": 1, "object_store_memory": 100_000_000}}
    config = {
        "cluster_name": "test",
        "max_workers": 2,
        # By its own name, the provider needs a file that Ray's wheel lacks.
        "provider": {"type": "external", "module": PROVIDER, "gcs_address": address, "use_node_id_as_ip": True}
        | dict.fromkeys(["disable_node_updaters", "disable_launch_config_check"], True),
        "file_mounts": {},
        "cluster_synced_files": [],
        "idle_timeout_minutes": 5,
        **{f"{kind}setup_commands": [] for kind in ("", "head_", "worker_")},
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"node_config": {}, "max_workers": 0, "resources": {"CPU": 0}},
            "north": small | {"labels": {"site": "north"}},
            "south": small | {"labels": {"site": "south"}},
        },
    }
    (tmp_path / "autoscaler.yaml").write_text(json.dumps(config))
    env = environment(**LOOPBACK, FL_ENERGY_HOME=tmp_path, RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=os.urandom(32).hex())
    own = {"RAY_FAKE_CLUSTER": "1", "RAY_enable_autoscaler_v2": "1", "RAY_NODE_TYPE_NAME": "ray.head.default"}
    own |= dict.fromkeys(["RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"], head_id)
    flags = "--block --head --num-cpus 0 --include-dashboard=false --object-store-memory 100000000"
    words = [sys.executable, "-um", "fl_energy.runtime.ray_start", *flags.split(), "--port", address.split(":")[1]]
    with (tmp_path / "head.log").open("w") as log:
        words += ["--autoscaling-config", tmp_path / "autoscaler.yaml"]
        head = psutil.Popen(words, env=env | own, stdout=log, stderr=log)
    try:
        wait_until(lambda: "Ray runtime started" in (tmp_path / "head.log").read_text() or head.poll() is not None)
        # An autoscaler that refuses its file ends the head, and a driver would then try to join for minutes.
        with pytest.raises(psutil.TimeoutExpired):
            head.wait(5)
        yield env | {"RAY_ADDRESS": address}
    finally:
        for process in [*head.children(recursive=True), head] if head.is_running() else []:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@pytest.mark.parametrize("pinned", [False, True])
def test_a_run_makes_the_autoscaler_start_its_first_workers(autoscaling, tmp_path, pinned):
    data = write_fleet(tmp_path / "data", names=["alder", "birch"])
    if pinned:
        pd.read_csv(data / "sites.csv").assign(node=["north", "south"]).to_csv(data / "sites.csv", index=False)
    file = saved(quick_experiment(data, runtime="ray", out=tmp_path / "run"), tmp_path / "e.yaml")
    assert "Waiting up to 120 s" in command("fl-energy", "run", file, "--address", "auto", env=autoscaling)
    assert_as_on_one_machine(tmp_path / "run", data)


def test_a_study_does_too_and_what_no_worker_can_give_is_refused(autoscaling, fleet, tmp_path):
    base = quick_experiment(fleet / "site0.csv", runtime="ray", cluster__address="auto")
    file = saved(base.but(out=tmp_path / "run", cluster=base.cluster.but(cpus=9, wait=2)), tmp_path / "e.yaml")
    assert "raise cluster.wait" in command("fl-energy", "run", file, env=autoscaling, status=2)
    study = {"experiment": base.model_dump(mode="json"), "space": {"window": [2, 3]}, "searcher": "grid"}
    (tmp_path / "s.yaml").write_text(json.dumps(study))
    command("fl-energy", "tune", tmp_path / "s.yaml", "--out", tmp_path / "study", env=autoscaling)
    assert pd.read_csv(tmp_path / "study" / "trials.csv")["state"].tolist() == ["COMPLETE"] * 2


SRUN = """#!/usr/bin/env bash
while [[ $1 == --* ]]; do shift; done
trap 'kill $(jobs -p); wait' TERM
for number in $(seq 2 $((SLURM_JOB_NUM_NODES + 1))); do
  RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1 "$@" --node-ip-address "127.0.0.$number" &
  # On one machine, nodes that start together pick the same sockets.
  sleep 8
done
wait
"""


def test_a_slurm_job_ends_at_its_time_limit_and_the_next_resumes(fleet, tmp_path):
    (tmp_path / "srun").write_text(SRUN)
    (tmp_path / "srun").chmod(0o755)
    env = environment(**LOOPBACK, SLURM_JOB_ID=os.getpid(), SLURM_JOB_NUM_NODES=2, SLURM_CPUS_PER_TASK=1)
    env["PATH"] = f"{tmp_path}:{env['PATH']}"
    script, out = CLUSTER_FILES / "ray-slurm.sh", tmp_path / "it's $mine"
    assert "usage: sbatch" in command(script, "report", env=env, status=2)

    def processes_of_the_job():
        every = psutil.process_iter(["environ", "cmdline"])
        return [one for one in every if (one.info["environ"] or {}).get("PATH", "").startswith(f"{tmp_path}:")]

    slow = {"faults": {"stragglers": 0.9, "delay": 1}, "federation__rounds": 5}
    file = saved(quick_experiment(fleet, runtime="ray", **slow), tmp_path / "e.yaml")
    job = subprocess.Popen([script, "run", file, "--out", out], env=env)
    try:
        wait_until(lambda: RunPaths(out).server_checkpoint("lstm:fedavg").exists() or job.poll() is not None, 300)
        lines = [" ".join(one.info["cmdline"]) for one in processes_of_the_job()]
        assert sum("raylet/raylet" in line for line in lines) == 3
        assert not any("dashboard/dashboard.py" in line or "util.client.server" in line for line in lines)
    finally:
        job.send_signal(signal.SIGTERM)
        job.wait(60)
    assert fl_energy.open_run(out).status == "interrupted"
    command(script, "run", "--resume", out, env=env)
    assert_as_on_one_machine(out, fleet, federation__rounds=5)
    wait_until(lambda: not processes_of_the_job(), 30)
