import json
import shlex
from importlib.resources import files

import jsonschema
import pytest
import ray
import yaml

from fl_energy import InputError
from fl_energy.cli import build_parser
from fl_energy.runs.paths import RunPaths
from fl_energy.workflows.execution import place_clients
from fl_energy.workflows.jobs import Job
from tests.fleet import quick_experiment
from tests.processes import CLUSTER_FILES


def test_the_launcher_file_fits_rays_schema():
    schema = json.loads((files("ray.autoscaler") / "ray-schema.json").read_text())
    jsonschema.validate(yaml.safe_load((CLUSTER_FILES / "ray-hosts.yaml").read_text()), schema)


def test_the_kubernetes_job_gives_a_command_that_exists_and_our_ray_version():
    job = yaml.safe_load((CLUSTER_FILES / "ray-job.yaml").read_text())["spec"]
    arguments = build_parser().parse_args(shlex.split(job["entrypoint"])[1:])
    assert (CLUSTER_FILES.parent / arguments.source).exists() and job["rayClusterSpec"]["rayVersion"] == ray.__version__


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
