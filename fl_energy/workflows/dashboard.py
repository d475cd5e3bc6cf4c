"""Watching runs, grids and studies in a browser."""

import logging
import tarfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from urllib3.exceptions import HTTPError

from fl_energy.errors import InputError, RunError
from fl_energy.tracking.boards import optuna_dashboard_on, serving, tensorboard_on

log = logging.getLogger("fl_energy")
_USUAL_PORT = 6006
_MOST_STUDIES = 10
_SECONDS_BETWEEN_TRIES = 5


@contextmanager
def dashboard(
    folder: str | Path, port: int | None = None, *, job: str | None = None, address: str = "http://127.0.0.1:8265"
) -> Iterator[dict[str, str]]:
    """Serves for the length of the block, and yields the URLs by title. A `job` is copied into `folder` as it runs."""
    root = Path(folder).expanduser().absolute()
    with ExitStack() as stack:
        if job:
            stack.enter_context(_mirroring(address, job, root))
        elif not root.is_dir():
            raise InputError(f"{root} is no folder. Give that of a run, a grid or a study, or one that holds several.")
        first = _USUAL_PORT if port is None else port
        urls = {"TensorBoard": stack.enter_context(serving(tensorboard_on(root), first, or_later=port is None))}
        for database in sorted(root.glob("**/study.db"), key=lambda one: -one.stat().st_mtime)[:_MOST_STUDIES]:
            url = stack.enter_context(serving(optuna_dashboard_on(database), first and first + 1, or_later=True))
            urls[f"Optuna, {database.parent.relative_to(root.parent)}"] = url
        yield urls


@contextmanager
def _mirroring(address: str, job_id: str, root: Path) -> Iterator[None]:
    from fl_energy.workflows.jobs import Job

    job, ended = Job(address, job_id), threading.Event()
    job.status()
    (copy := root / f"live-{job_id}").mkdir(parents=True, exist_ok=True)

    def keep_up() -> None:
        while not ended.is_set():
            try:
                with closing(job.mirror(copy)) as looks:
                    any(ended.is_set() for _ in looks)
            except (InputError, RunError, OSError, EOFError, HTTPError, tarfile.TarError, zlib.error) as error:
                log.warning("Job %s cannot be followed for now (%s). Trying again.", job_id, error)
                ended.wait(_SECONDS_BETWEEN_TRIES)

    (thread := threading.Thread(target=keep_up, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        # It stops its helper on the head, which otherwise ends within minutes.
        thread.join(2 * _SECONDS_BETWEEN_TRIES)
