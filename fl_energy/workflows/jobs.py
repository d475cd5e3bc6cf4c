"""Experiments and studies as jobs on a cluster's head, which runs the ordinary commands."""

import gzip
import re
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import pandas as pd
import yaml
from pydantic_core import to_jsonable_python
from urllib3.exceptions import HTTPError

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import as_given
from fl_energy.data.sites.catalog import CATALOG, read_catalog
from fl_energy.errors import InputError, RunError
from fl_energy.reporting.progress_lines import latest_progress
from fl_energy.runs.folder_claim import new_folder
from fl_energy.runs.record import RECORD, SEEDS_RECORD
from fl_energy.runtime.ray_jobs import RayJobs
from fl_energy.search.study_settings import StudySettings
from fl_energy.tracking.wandb_logs import offline_logs, point_at_own_folder
from fl_energy.tracking.wandb_runs import allowed_mode

_TAG = "fl-energy-job"
_FILE = "job.yaml"
_PLUGINS = "plugins"
_OF_THE_JOB = ("name", "runtime", "cluster", "tracking", "plugins")
_PATHS = {"data": ("path", "weather"), "pretrained": ("model", "cache"), "prices": ("file",)}
# The second attempt at a job finds a run to resume. A study or a grid resumes by the same command.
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
_PACK_EVENTS = "find . -name 'events.out.tfevents.*' {age} -print0 | {{ tar -czf - --null -T - || [ $? = 1 ]; }}"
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
        """The experiment's paths are absolute."""
        with tempfile.TemporaryDirectory() as scratch:
            content = _for_the_head(experiment, Path(scratch))
            if study:
                content = study.model_dump(mode="json", exclude={"experiment", "set", "out"}) | {
                    "experiment": content,
                    "address": "auto",
                }
            (Path(scratch) / _FILE).write_text(yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
            tags = {"command": "tune" if study else "run", "name": str(study.name if study else experiment.name)}
            self._submit(tags, f"mkdir -p {self._folder} && cp -R ./* {self._folder} && ", Path(scratch))

    def resume(self) -> None:
        latest = self._latest()
        if not latest.status.is_terminal():
            raise InputError(f"Job {self.id} is still running. Wait for it, or stop it.")
        self._submit(latest.metadata)

    def status(self) -> str:
        return str(self._latest().status).lower()

    def progress(self) -> str | None:
        """Of a job that is running: its method, round, loss and time left."""
        latest = self._latest()
        return None if latest.status.is_terminal() else latest_progress(self._jobs.logs(latest.submission_id))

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

    def mirror(self, out: Path) -> Generator[None, None, None]:
        """Keeps a copy of its TensorBoard files up to date for some minutes, and yields after each look."""
        self._latest()
        with self._jobs.output_of(self._folder, _PACK_EVENTS.format(age="")) as packed:
            _update_from(packed, out)
        yield
        for content in self._jobs.outputs_of(self._folder, _PACK_EVENTS.format(age="-mmin -2")):
            _update_from(BytesIO(content), out)
            yield

    def _submit(self, tags: dict[str, str], before: str = "", files: Path | None = None) -> None:
        line = f"{before}cd {self._folder} && {{ {_COMMANDS['tune' if tags['command'] == 'tune' else 'run']}; }}"
        self._jobs.submit(line, tags | {_TAG: self.id}, files)

    def _latest(self) -> Any:
        if latest := self._jobs.latest_by(_TAG).get(self.id):
            return latest
        raise InputError(f"The cluster has no job {self.id}. Check the id and --address.")


def list_jobs(address: str) -> pd.DataFrame:
    """The newest last."""
    rows = [
        (job_id, str(job.status).lower(), job.metadata["command"], job.metadata.get("name", ""), job.start_time)
        for job_id, job in RayJobs(address).latest_by(_TAG).items()
    ]
    table = pd.DataFrame(rows, columns=["id", "status", "command", "name", "started"]).sort_values("started")
    return table.assign(started=pd.to_datetime(table["started"], unit="ms", utc=True).dt.floor("s"))


def _update_from(packed: IO[bytes], out: Path) -> None:
    """A dashboard reads on from where it was in each file."""
    with tempfile.TemporaryDirectory() as scratch:
        unpack(packed, Path(scratch))
        for new in filter(Path.is_file, Path(scratch).rglob("*")):
            (old := out / new.relative_to(scratch)).parent.mkdir(parents=True, exist_ok=True)
            with old.open("ab") as stream:
                stream.write(new.read_bytes()[stream.tell() :])


def _for_the_head(experiment: Experiment, folder: Path) -> dict[str, Any]:
    """Readings are never sent: paths are the cluster's. Plug-in files go along, and a sites.csv of pinned sites."""
    content = experiment.model_dump(mode="json", exclude={"out"})
    content["runtime"], content["cluster"]["address"] = "ray", "auto"
    # The head does not see this machine's WANDB_MODE.
    content["tracking"] |= {"mode": allowed_mode(experiment.tracking.mode), "loggers": experiment.tracking.chosen}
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
    return _of_a_grid(experiment, content) if experiment.grid else content


def _of_a_grid(experiment: Experiment, first_point: dict[str, Any]) -> dict[str, Any]:
    """Only the keys that were given, as the other points may have other defaults."""
    content = to_jsonable_python(as_given(experiment)) | {key: first_point[key] for key in _OF_THE_JOB}
    for section, keys in _PATHS.items():
        placed = {key: first_point[section][key] for key in keys if first_point[section][key]}
        content[section] = content.get(section, {}) | placed
    for key in {"data.path", "data.weather"} & content["grid"].keys():
        content["grid"][key] = [one and str(Path(one).expanduser().absolute()) for one in content["grid"][key]]
    return content | {"out": None}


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
