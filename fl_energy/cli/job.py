import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from fl_energy.errors import InputError, RunError

if TYPE_CHECKING:
    from fl_energy.workflows.jobs import Job

SUMMARY = "look after a submitted job"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "action",
        choices=["list", "status", "logs", "stop", "resume", "fetch"],
        help="list all jobs; or show one's state, print its output, end it, go on with it, or download its results",
    )
    parser.add_argument("id", nargs="?", metavar="ID", help="as printed by submit")
    parser.add_argument("--follow", action="store_true", help="logs: go on until the job ends")
    add_job_flags(parser)


def add_address_flag(parser: ArgumentParser) -> None:
    default = os.environ.get("RAY_API_SERVER_ADDRESS", "http://127.0.0.1:8265")
    parser.add_argument("--address", default=default, metavar="URL", help="the head's dashboard (default: %(default)s)")


def add_job_flags(parser: ArgumentParser) -> None:
    add_address_flag(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="a new folder for the results (default: runs/job-ID)")


def execute(arguments: Namespace) -> None:
    for flag, action in {"follow": "logs", "out": "fetch"}.items():
        if getattr(arguments, flag) and arguments.action != action:
            raise InputError(f"--{flag} is for `job {action}`, and does nothing for `job {arguments.action}`. Drop it.")

    if (arguments.id is None) != (arguments.action == "list"):
        raise InputError("`job list` takes no id, and every other action needs one.")

    from fl_energy.reporting.formats import printable
    from fl_energy.workflows.jobs import Job, list_jobs

    if arguments.action == "list":
        jobs = list_jobs(arguments.address)
        print(printable(jobs.to_string(index=False)) if len(jobs) else "The cluster has no jobs.")
        return
    job = Job(arguments.address, arguments.id)
    if arguments.action == "logs":
        print_logs(job, arguments.follow)
    elif arguments.action == "fetch":
        fetch(job, arguments.out)
    else:
        if arguments.action != "status":
            getattr(job, arguments.action)()
        print(job.status())
        if arguments.action == "status" and (progress := job.progress()):
            print(printable(progress))


def print_logs(job: "Job", follow: bool) -> None:
    from fl_energy.reporting.formats import printable

    try:
        for part in job.logs(follow):
            print(printable(part), end="", flush=True)
    except KeyboardInterrupt:
        raise RunError(f"Job {job.id} goes on. To end it: fl-energy job stop {job.id}") from None
    except RunError as error:
        raise RunError(f"{error} The job may be going on: fl-energy job logs {job.id} --follow") from None


def results_folder(job_id: str, out: Path | None) -> Path:
    return (out or Path("runs") / f"job-{job_id}").expanduser()


def fetch(job: "Job", out: Path | None) -> None:
    folder = results_folder(job.id, out)
    job.fetch(folder)
    print(f"Results: {folder}")
