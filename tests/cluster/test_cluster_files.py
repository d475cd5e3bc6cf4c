import copy
import json
import re
import shlex
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import pytest
import ray
import yaml
from ray.autoscaler._private import commands
from ray.autoscaler._private.command_runner import _with_interactive
from ray.autoscaler._private.resource_demand_scheduler import _add_min_workers_nodes
from ray.autoscaler._private.util import prepare_config, with_envs
from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig

from fl_energy import InputError
from fl_energy.cli import build_parser
from fl_energy.runs.paths import RunPaths
from fl_energy.workflows.execution import place_clients
from fl_energy.workflows.jobs import Job
from tests.fleet import quick_experiment
from tests.processes import CLUSTER_FILES, command

HOSTS = yaml.safe_load((CLUSTER_FILES / "ray-hosts.yaml").read_text())


def test_the_launcher_file_fits_rays_schema():
    jsonschema.validate(HOSTS, json.loads((files("ray.autoscaler") / "ray-schema.json").read_text()))


def test_the_head_is_given_a_key_to_reach_the_workers():
    config = prepare_config(copy.deepcopy(HOSTS))
    provider = SimpleNamespace(prepare_for_head_node=lambda config: config)
    config, remote_file = commands._set_up_config_for_head_node(config, provider, no_restart=False)
    with remote_file:
        assert json.loads(Path(remote_file.name).read_text())["auth"]["ssh_private_key"] in config["file_mounts"]


def on_a_host(home, lines):
    """In the shell that the launcher opens. The host's Ray only says which autoscaler it would start."""
    tools = home / "fl-energy" / "venv" / "bin"
    tools.mkdir(parents=True)
    (tools / "activate").write_text(f"PATH={shlex.quote(str(tools))}:$PATH")
    (tools / "ray").write_text('#!/bin/sh\necho "$1 with v2=$RAY_enable_autoscaler_v2"')
    (tools / "ray").chmod(0o755)
    env = {"HOME": str(home), "PATH": "/usr/bin:/bin"}
    return "".join(
        command("sh", "-c", " ".join(_with_interactive(line)), env=env, start_new_session=True) for line in lines
    )


def test_the_launchers_own_commands_find_ray(tmp_path):
    setup = [line for line in HOSTS["setup_commands"] if "pip" not in line and "-m venv" not in line]
    assert "fl-energy/venv/bin/ray" in on_a_host(tmp_path, [*setup, "type -a ray"])


def test_the_autoscaler_that_the_head_starts_takes_every_host(tmp_path):
    started = on_a_host(tmp_path, with_envs(HOSTS["head_start_ray_commands"], {"RAY_enable_autoscaler_v2": "1"}))
    config = prepare_config(copy.deepcopy(HOSTS))
    kind, workers = config["head_node_type"], len(HOSTS["provider"]["worker_ips"])
    *_, by_version_1 = _add_min_workers_nodes(
        [{}], {kind: 1}, config["available_node_types"], config["max_workers"], kind, None, None
    )
    assert "start with v2=0" in started and by_version_1 == {kind: workers}
    # Version 2 counts the head among these. Once this is one more, the file can go back to it.
    of_version_2 = AutoscalingConfig(config | {"auth": {}}, skip_content_hash=True).get_node_type_configs()[kind]
    assert of_version_2.min_worker_nodes == workers


def test_the_kubernetes_job_gives_a_command_that_exists_and_our_ray_version():
    job = yaml.safe_load((CLUSTER_FILES / "ray-job.yaml").read_text())["spec"]
    arguments = build_parser().parse_args(shlex.split(job["entrypoint"])[1:])
    assert (CLUSTER_FILES.parent / arguments.source).exists() and job["rayClusterSpec"]["rayVersion"] == ray.__version__


def test_the_kubernetes_job_leaves_the_token_to_kuberay_and_names_the_image_that_is_built():
    text = (CLUSTER_FILES / "ray-job.yaml").read_text()
    assert yaml.safe_load(text)["spec"]["rayClusterSpec"]["authOptions"] == {"mode": "token"} and "RAY_AUTH" not in text
    # Without a tag, Kubernetes always pulls, and never uses an image that a node already has.
    (image,) = set(re.findall(r"image: (\S+)", text))
    assert image == f"fl-energy:{version('fl-energy')}" and f"-t {image} " in (CLUSTER_FILES / "Dockerfile").read_text()


def placed(tmp_path, rows, **settings):
    (tmp_path / "sites.csv").write_text(f"site,file,client,node,notes\n{rows}")
    experiment = quick_experiment(tmp_path, **{"runtime": "ray", "cluster__address": "auto"} | settings)
    clients, placement = place_clients(experiment, {"id": RunPaths(tmp_path / "run")})
    return clients["id"], placement


def test_pinned_sites_are_placed_without_their_files(tmp_path):
    rows = "a,/nowhere/a.csv,,farm,\nb,/nowhere/b.csv,,example.org/zone=west,\nc,c.csv,,,on the roof\n"
    clients, placement = placed(tmp_path, rows)
    assert placement.labels == ["site=farm", "example.org/zone=west", None]
    assert [client.remote for client in clients] == [True, True, False]
    assert placement.shared_paths == [tmp_path / "run", tmp_path]
    assert placed(tmp_path, rows, cluster__address=None)[1].labels == [None] * 3


@pytest.mark.parametrize(
    ("rows", "settings", "expected"),
    [
        ("a,a.csv,one,x,\nb,b.csv,one,y,\n", {}, "on different nodes"),
        ("a,a.csv,,in(x y),\n", {}, "expected a node's label"),
        ("a,a.csv,,x,\n", {"runtime": "inline"}, "runs on this machine only"),
    ],
)
def test_placements_that_cannot_work(tmp_path, rows, settings, expected):
    with pytest.raises(InputError, match=expected):
        placed(tmp_path, rows, **settings)


def test_a_job_id_is_checked_before_it_nears_a_shell():
    with pytest.raises(InputError, match="is no job's id"):
        Job("unused", "my job")
