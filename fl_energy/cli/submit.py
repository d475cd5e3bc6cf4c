import shlex
import uuid
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fl_energy.cli.flags import EXPERIMENT_FLAGS, add_flags, add_grid_flag, experiment_from, overrides_from, warn
from fl_energy.cli.job import add_job_flags, fetch, print_logs, results_folder
from fl_energy.errors import InputError, RunError

SUMMARY = "run an experiment, a grid or a study as a job on a Ray cluster, and fetch its results"

_SET_BY_THE_JOB = {"out", "runtime", "address", "cluster.address"}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="DATA|EXPERIMENT.yaml|STUDY.yaml", help="as for run or tune")
    add_flags(parser, EXPERIMENT_FLAGS)
    add_grid_flag(parser)
    add_job_flags(parser)
    parser.add_argument("--detach", action="store_true", help="print the job's id and return at once")


def execute(arguments: Namespace) -> None:
    from fl_energy.config.loading import parse_assignment, read_yaml
    from fl_energy.search.study_settings import load_study
    from fl_energy.workflows.jobs import Job, require_room_for_results
    from fl_energy.workflows.readiness import completed, with_plugins

    source, overrides, study = Path(arguments.source), overrides_from(arguments, EXPERIMENT_FLAGS), None
    for key in sorted(overrides.keys() & _SET_BY_THE_JOB):
        warn(f"--set {key} has no effect: a job runs on the cluster at --address, and its results go to --out.")
    if source.suffix.lower() in (".yaml", ".yml") and "space" in read_yaml(source):
        # As for tune, --set speaks of the study. The other flags are for its experiment.
        own = dict(map(parse_assignment, arguments.set))
        flags = {f"experiment.{key}": value for key, value in overrides.items() if key not in own}
        study, experiment = load_study(source, flags | own)
    else:
        experiment = experiment_from(arguments.source, overrides)
    if experiment.cluster.hub:
        raise InputError("A federation's commands are given on its hub's machine, with `run` or `tune`. Drop the hub.")
    if experiment.grid:
        from fl_energy.workflows.grids.points import points_of

        points_of(experiment)
    experiment = completed(experiment) if experiment.grid else with_plugins(completed(experiment))
    job_id = uuid.uuid4().hex[:8]
    if arguments.out or not arguments.detach:
        require_room_for_results(results_folder(job_id, arguments.out))

    job = Job(arguments.address, job_id)
    job.start(experiment, study)
    print(job.id if arguments.detach else f"Job {job.id}", flush=True)
    if arguments.detach and arguments.out:
        later = f"fl-energy job fetch {job.id} --out {shlex.quote(str(arguments.out))}"
        warn(f"--detach fetches nothing. Once the job has ended, give: {later}")
    if not arguments.detach:
        print_logs(job, follow=True)
        if job.status() != "succeeded":
            raise RunError(
                f"Job {job.id} has {job.status()}. To go on with it: fl-energy job resume {job.id}. "
                f"For what did finish: fl-energy job fetch {job.id}"
            )
        fetch(job, arguments.out)
