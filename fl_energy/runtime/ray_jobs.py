"""Ray's Jobs API. The token, if the cluster wants one, comes from the environment as for Ray's own commands."""

import logging
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any
from unittest import mock

import requests
from ray.exceptions import AuthenticationError
from ray.job_submission import JobSubmissionClient

from fl_energy.errors import InputError, RunError

log = logging.getLogger("fl_energy")

_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_FOR_AN_ANSWER = 60.0
_SECONDS_OF_PATIENCE = 300.0
_SECONDS_FOR_A_DOWNLOAD = 86_400

_READY = "=== ready ==="
# The dashboard serves what Ray's folder of logs links to. Every user of the head can read that folder, so the
# file itself lies in a private one. A job's files are unpacked three levels below the session's folder.
_OFFER = """\
link=$(cd ../../../logs && pwd)/{name} && cd {folder} && private=$(mktemp -d "$PWD/fetch.XXXXXX") || exit 1
trap 'rm -rf "$link" "$private"' EXIT
trap exit TERM
{{ {command}; }} > "$private/file" && ln -s "$private/file" "$link" || exit 1
echo '{ready}'
{then} &
wait
"""
# Each copy is whole before it takes the place of the last.
_AGAIN = """for turn in $(seq 400); do
  sleep 1.5; {{ {command}; }} > "$private/next" && mv "$private/next" "$private/file" || break
done"""


class _PatientClient(JobSubmissionClient):
    """Ray's own waits for ever on a silent line, and gives up at the first broken one."""

    # Until the head has answered once, a failure means a wrong address.
    has_answered = False

    def open_log_file(self, node: str, name: str) -> requests.Response:
        # Not by Ray's own request, which reads every answer into memory as text.
        ask = partial(
            requests.get,
            f"{self._address}/api/v0/logs/file",
            params=f"node_id={node}&filename={name}&lines=-1&timeout={_SECONDS_FOR_A_DOWNLOAD}",
            headers=self._headers,
            verify=self._verify,
            timeout=_SECONDS_FOR_AN_ANSWER,
            stream=True,
        )
        answer = self._insist(ask)
        answer.raise_for_status()
        answer.raw.decode_content = True
        return answer

    def _do_request(self, method: str, endpoint: str, **options: Any) -> requests.Response:
        ask = partial(super()._do_request, method, endpoint, timeout=_SECONDS_FOR_AN_ANSWER, **options)
        # Only a question is safe to repeat.
        return self._insist(ask) if method == "GET" and self.has_answered else ask()

    def _insist(self, ask: Callable[[], requests.Response]) -> requests.Response:
        until, warned = time.monotonic() + _SECONDS_OF_PATIENCE, False
        while True:
            try:
                if (answer := ask()).status_code < 500:
                    return answer
                cause = f"status {answer.status_code}"
            except OSError as error:
                cause = type(error).__name__
            if time.monotonic() > until:
                raise RunError(f"Ray at {self._address} has not answered for {_SECONDS_OF_PATIENCE:g} s ({cause}).")
            if not warned:
                warned = True
                log.warning("Ray at %s does not answer (%s). Trying again.", self._address, cause)
            time.sleep(_SECONDS_BETWEEN_LOOKS)


class RayJobs:
    def __init__(self, address: str) -> None:
        self._address = address if "://" in address else f"http://{address}"
        for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
            logging.getLogger(name).setLevel(logging.WARNING)
        # Ray would let these outrank the address that the user gave.
        with (
            self._explained(),
            mock.patch.dict(os.environ, RAY_ADDRESS=self._address, RAY_API_SERVER_ADDRESS=self._address),
        ):
            self._client = _PatientClient(self._address)
        self._client.has_answered = True

    def submit(self, command: str, tags: dict[str, str], files: Path | None = None) -> str:
        """`command` is a line of shell, and runs on the head among a copy of `files`."""
        with self._explained():
            return self._client.submit_job(
                entrypoint=command,
                submission_id=f"fl-energy-{uuid.uuid4().hex[:12]}",
                metadata=tags,
                runtime_env={"working_dir": str(files)} if files else None,
            )

    def latest_by(self, tag: str) -> dict[str, Any]:
        """For each value of the tag, the details of its newest submission."""
        with self._explained():
            jobs = sorted(self._client.list_jobs(), key=lambda job: job.start_time or 0)
        return {job.metadata[tag]: job for job in jobs if job.metadata and tag in job.metadata}

    def logs(self, submission: str) -> str:
        with self._explained():
            return self._client.get_job_logs(submission)

    def follow(self, submission: str, seconds: float = _SECONDS_BETWEEN_LOOKS) -> Iterator[str]:
        """New parts of the log, until the job has ended."""
        seen = 0
        while True:
            ended, text = self._has_ended(submission), self.logs(submission)
            yield text[seen:]
            if ended:
                return
            seen = max(seen, len(text))
            time.sleep(seconds)

    @contextmanager
    def output_of(self, folder: str, command: str) -> Iterator[IO[bytes]]:
        """What a command prints in a folder of the head, both given as shell. None of it enters a log, or stays."""
        with self._offering(folder, command, "sleep 600") as (_, download), download() as answer:
            yield answer.raw

    def outputs_of(self, folder: str, command: str) -> Iterator[bytes]:
        """As `output_of`, again and again for ten minutes."""
        with self._offering(folder, command, _AGAIN.format(command=command)) as (submission, download):
            while not self._has_ended(submission):
                with self._explained(), download() as answer:
                    content = answer.content
                yield content
                time.sleep(_SECONDS_BETWEEN_LOOKS)

    @contextmanager
    def _offering(self, folder: str, command: str, then: str) -> Iterator[tuple[str, Callable[[], requests.Response]]]:
        name, said = f"fl-energy-{uuid.uuid4().hex}", ""

        def download() -> requests.Response:
            with self._explained():
                return self._client.open_log_file(self._client.get_job_info(submission).driver_node_id or "", name)

        with tempfile.TemporaryDirectory() as scratch:
            script = _OFFER.format(name=name, folder=folder, command=command, ready=_READY, then=then)
            (Path(scratch) / "offer.sh").write_text(script, newline="\n")
            submission = self.submit("exec sh offer.sh", {}, Path(scratch))
        try:
            for part in self.follow(submission, _SECONDS_BETWEEN_LOOKS / 4):
                if _READY in (said := said + part):
                    break
            else:
                # Ray's own lines name the submission.
                causes = [line for line in said.splitlines() if submission not in line]
                raise ChildProcessError(causes[-1] if causes else "it gave no reason")
            yield submission, download
        finally:
            # If the head is out of reach, the script ends by itself. A job that is deleted comes back as a failed one.
            with suppress(InputError), mock.patch.object(self._client, "has_answered", False):
                self.stop(submission)

    def stop(self, submission: str) -> None:
        with self._explained():
            self._client.stop_job(submission)
        while not self._has_ended(submission):
            time.sleep(_SECONDS_BETWEEN_LOOKS / 4)

    def _has_ended(self, submission: str) -> bool:
        with self._explained():
            return self._client.get_job_status(submission).is_terminal()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except AuthenticationError:
            raise InputError(
                f"Ray at {self._address} refused the request. "
                "Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN to the cluster's token."
            ) from None
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"Ray's Jobs API at {self._address} failed ({str(error).splitlines()[0]}). "
                "Give the head's dashboard as --address, such as http://127.0.0.1:8265."
            ) from None
