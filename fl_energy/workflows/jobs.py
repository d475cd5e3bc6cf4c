"""Experiments and studies as jobs on a cluster's head, which runs the ordinary commands."""

import gzip
import re
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd
import yaml
from urllib3.exceptions import HTTPError

from fl_energy.config.experiment import Experiment
from fl_energy.data.sites.catalog import CATALOG, read_catalog
from fl_energy.errors import InputError, RunError
from fl_energy.runs.folder_claim import new_folder
from fl_energy.runs.record import RECORD, SEEDS_RECORD
from fl_energy.runtime.ray_jobs import RayJobs
from fl_energy.search.study_settings import StudySettings
from fl_energy.tracking.wandb_logs import offline_logs, point_at_own_folder
from fl_energy.tracking.wandb_runs import allowed_mode

_TAG = "fl-energy-job"
_FILE = "job.yaml"
_PLUGINS = "plugins"
# The second attempt at a job finds a run to resume. A study resumes by the same command.
_COMMANDS = {
    "run": (
        f'set --; for file in {_PLUGINS}/*/*; do [ -f "$file" ] && set -- "$@" --plugin "$file"; done; '
        f'if [ -e out/{RECORD} ] || [ -e out/{SEEDS_RECORD} ]; then exec fl-energy run --resume out "$@"; fi; '
        f"exec fl-energy run {_FILE} --out out"
    ),
    "tune": f"exec fl-energy tune {_FILE} --out out",
}
# Status 1 says that a file changed meanwhile, as those of a running job do.
_PACK = "cd out && { tar -czf - --exclude=checkpoints --exclude=.lock . || [ $? = 1 ]; }"
_ARRIVING, _WHOLE = ".arriving", ".whole"


class Job:
    """Its files lie in jobs/ID under the head's home for fl_energy."""

    def __init__(self, address: str, job_id: str) -> None:
        # The id is all that enters a line of shell.
        if not re.fullmatch(r"[0-9a-f]{8}", job_id):
            raise InputError(f"{job_id!r} is no job's id. Give the eight characters that `submit` printed.")
        self.id, self._jobs = job_id, RayJobs(address)
        self._folder = f'"${{FL_ENERGY_HOME:-$HOME/.fl-energy}}/jobs/{job_id}"'

    def start(self, experiment: Experiment, study: StudySettings | None) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            content = _for_the_head(experiment, Path(scratch))
            if study:
                content = study.model_dump(mode="json", exclude={"experiment", "set", "out"}) | {
                    "experiment": content,
                    "address": "auto",
                }
            (Path(scratch) / _FILE).write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
            self._submit(
                "tune" if study else "run", f"mkdir -p {self._folder} && cp -R ./* {self._folder} && ", Path(scratch)
            )

    def resume(self) -> None:
        latest = self._latest()
        if not latest.status.is_terminal():
            raise InputError(f"Job {self.id} is still running. Wait for it, or stop it.")
        self._submit("tune" if latest.metadata["command"] == "tune" else "run")

    def status(self) -> str:
        return str(self._latest().status).lower()

    def logs(self, follow: bool) -> Iterator[str]:
        submission = self._latest().submission_id
        return self._jobs.follow(submission) if follow else iter([self._jobs.logs(submission)])

    def stop(self) -> None:
        self._jobs.stop(self._latest().submission_id)

    def fetch(self, out: Path) -> None:
        """Through the dashboard too, so that it takes no other way into the cluster. Checkpoints stay there."""
        try:
            with arriving_in(out) as folder, self._jobs.output_of(self._folder, _PACK) as packed:
                unpack(packed, folder)
        except ChildProcessError as error:
            raise InputError(
                f"Job {self.id} has no results to give on this cluster ({error}). See `fl-energy job logs {self.id}`."
            ) from None
        except (tarfile.TarError, zlib.error, HTTPError, OSError, EOFError, RunError) as error:
            raise RunError(
                f"The results did not arrive whole ({error}). To try again: fl-energy job fetch {self.id}"
            ) from None

    def _submit(self, command: str, before: str = "", files: Path | None = None) -> None:
        line = f"{before}cd {self._folder} && {{ {_COMMANDS[command]}; }}"
        self._jobs.submit(line, {_TAG: self.id, "command": command}, files)

    def _latest(self) -> Any:
        if latest := self._jobs.latest(_TAG, self.id):
            return latest
        raise InputError(f"The cluster has no job {self.id}. Check the id and --address.")


def _for_the_head(experiment: Experiment, folder: Path) -> dict[str, Any]:
    """Readings are never sent: paths are the cluster's. Plug-in files go along, and a sites.csv of pinned sites."""
    content = experiment.model_dump(mode="json", exclude={"out"})
    content["runtime"], content["cluster"]["address"] = "ray", "auto"
    # The head does not see this machine's WANDB_MODE.
    content["tracking"]["mode"] = allowed_mode(experiment.tracking.mode)
    content["plugins"] = []
    for number, file in enumerate(experiment.plugins):
        # A folder each, because two may have one name. Ray would leave out a file that starts with a dot.
        copy = Path(_PLUGINS, f"{number:03}", file.name.lstrip("."))
        (folder / copy).parent.mkdir(parents=True)
        shutil.copyfile(file, folder / copy)
        content["plugins"].append(copy.as_posix())
    path = experiment.data.path
    catalog = path and (path if path.name == CATALOG else path / CATALOG)
    sites = read_catalog(catalog) if catalog and catalog.is_file() else []
    if sites and all(site.node for site in sites):
        rows = [site.model_dump(mode="json") | {"ignore": ";".join(site.ignore)} for site in sites]
        pd.DataFrame(rows).to_csv(folder / CATALOG, index=False)
        content["data"]["path"] = CATALOG
    return content


def require_room_for_results(out: Path) -> None:
    with new_folder(out, keep_if=_WHOLE):
        pass


@contextmanager
def arriving_in(out: Path) -> Iterator[Path]:
    """Yields a folder whose content becomes that of `out`. A failure leaves `out` free for the next try."""
    with new_folder(out, keep_if=_WHOLE):
        (out / _ARRIVING).mkdir()
        yield out / _ARRIVING
        for entry in list((out / _ARRIVING).iterdir()):
            entry.rename(out / entry.name)
        (out / _ARRIVING).rename(out / _WHOLE)
    (out / _WHOLE).rmdir()
    for record in offline_logs(out):
        point_at_own_folder(record)


def unpack(stream: IO[bytes], folder: Path) -> None:
    """Only files and folders, and only inside `folder`. Python 3.11.2 has no `filter` in tarfile to see to that."""

    def inside(name: str) -> Path:
        if not (path := (folder / name).resolve()).is_relative_to(folder.resolve()):
            raise tarfile.TarError(f"{name!r} lies outside the results")
        return path

    with gzip.GzipFile(fileobj=stream) as plain, tarfile.open(fileobj=plain, mode="r|") as archive:
        for member in archive:
            path = inside(member.name)
            (path if member.isdir() else path.parent).mkdir(parents=True, exist_ok=True)
            if member.islnk():
                shutil.copy(inside(member.linkname), path)
            # Not symbolic links: W&B's lead to logs elsewhere on the head.
            elif member.isfile() and (content := archive.extractfile(member)):
                path.touch(member.mode & 0o777 | 0o600)
                with path.open("wb") as file:
                    shutil.copyfileobj(content, file)
        # The checksum comes last.
        plain.read()
