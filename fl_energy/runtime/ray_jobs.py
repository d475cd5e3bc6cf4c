"""Ray's Jobs API. The token, if the cluster wants one, comes from the environment as for Ray's own commands."""

import logging
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from ray.exceptions import AuthenticationError
from ray.job_submission import JobSubmissionClient

from fl_energy.errors import InputError

_SECONDS_BETWEEN_LOOKS = 1.0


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
            self._client = JobSubmissionClient(self._address)

    def submit(self, command: str, tags: dict[str, str], files: Path | None = None) -> str:
        """`command` is a line of shell, and runs on the head among a copy of `files`."""
        with self._explained():
            return self._client.submit_job(
                entrypoint=command,
                submission_id=f"fl-energy-{uuid.uuid4().hex[:12]}",
                metadata=tags,
                runtime_env={"working_dir": str(files)} if files else None,
            )

    def latest(self, key: str, value: str) -> Any:
        """The details of the newest submission with this tag, or None."""
        with self._explained():
            tagged = [job for job in self._client.list_jobs() if (job.metadata or {}).get(key) == value]
        return max(tagged, key=lambda job: job.start_time or 0, default=None)

    def logs(self, submission: str) -> str:
        with self._explained():
            return self._client.get_job_logs(submission)

    def follow(self, submission: str) -> Iterator[str]:
        """New parts of the log, until the job has ended."""
        seen = 0
        while True:
            ended, log = self._has_ended(submission), self.logs(submission)
            yield log[seen:]
            if ended:
                return
            seen = len(log)
            time.sleep(_SECONDS_BETWEEN_LOOKS)

    def output_of(self, command: str) -> str:
        """Run a command on the head, and leave no trace of it."""
        submission = self.submit(command, {})
        self._await_end(submission)
        # Ray writes this line of its own while the command is already running, so it can land anywhere.
        output = self.logs(submission).replace(f"Running entrypoint for job {submission}: {command}\n", "")
        with self._explained():
            self._client.delete_job(submission)
        return output

    def stop(self, submission: str) -> None:
        with self._explained():
            self._client.stop_job(submission)
        self._await_end(submission)

    def _await_end(self, submission: str) -> None:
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
