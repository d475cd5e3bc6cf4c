"""A private Ray instance: loopback only, token authentication, and no word to the outside."""

import logging
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from unittest import mock

import psutil
import ray
from ray import _raylet
from ray._private import node, ray_constants, worker

from fl_energy.errors import InputError
from fl_energy.runtime import usable_cpus

_OBJECT_STORE_BYTES = 500 * 2**20
_SECONDS_FOR_CALLS_TO_FAIL = 0.05


@contextmanager
def embedded_ray(cpus: int) -> Iterator[None]:
    """Start Ray for the length of the block, unless the caller is already connected to one."""
    with ExitStack() as stack:
        if not ray.is_initialized():
            stack.callback(_reread_environment)
            stack.enter_context(mock.patch.dict(os.environ, _private_environment()))
            _reread_environment()
            stack.callback(_shut_down)
            _start(cpus)
        yield


@contextmanager
def ray_at(address: str | None, cpus: int | None = None) -> Iterator[None]:
    """A cluster, with whatever token the environment gives; or without an address, embedded Ray."""
    if address is None or ray.is_initialized():
        with embedded_ray(cpus or usable_cpus()):
            yield
        return
    # Ray warns at every start until this is decided.
    os.environ.setdefault("RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO", "0")
    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        raise InputError(
            f"Ray at {address} cannot be joined ({str(error).splitlines()[0]}). "
            "Check --address, and for a cluster with token authentication RAY_AUTH_MODE=token and RAY_AUTH_TOKEN."
        ) from None
    try:
        yield
    finally:
        ray.shutdown()


def _private_environment() -> dict[str, str]:
    return {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_USAGE_STATS_ENABLED": "0",
        # Despite its name, this keeps Ray on loopback on Linux too.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
        # Without a dashboard nothing reads metrics or task events. The thread that exports the former would outlive
        # each Ray, and the last report of the latter would be under way at the shutdown.
        "RAY_enable_metrics_collection": "0",
        "RAY_enable_open_telemetry": "0",
        "RAY_task_events_report_interval_ms": "0",
        "FLWR_TELEMETRY_ENABLED": "0",
    }


def _reread_environment() -> None:
    """Ray fixes its authentication mode on import, and caches the first token that it sees."""
    _raylet.Config.initialize("")  # type: ignore[attr-defined]
    _raylet.AuthenticationTokenLoader.instance().reset_cache()  # type: ignore[attr-defined]


def _shut_down() -> None:
    """Ray often forgets the socket of its standing call to the GCS. If the GCS goes first, that call ends in time."""
    head = worker._global_node
    if head is None or not ray.is_initialized():
        ray.shutdown()
        return
    # Without the GCS, the raylet cannot end its own children.
    raylet = head.all_processes[ray_constants.PROCESS_TYPE_RAYLET][0].process
    children = psutil.Process(raylet.pid).children(recursive=True) if raylet.poll() is None else []
    try:
        worker.disconnect()
        head.kill_gcs_server(check_alive=False)
        time.sleep(_SECONDS_FOR_CALLS_TO_FAIL)
    finally:
        kill_all = head.kill_all_processes
        with mock.patch.object(
            head, "kill_all_processes", lambda **_: kill_all(check_alive=False, allow_graceful=False)
        ):
            ray.shutdown()
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()


def _start(cpus: int) -> None:
    # The dashboard process asks the cloud metadata addresses where it runs, even with the dashboard and
    # usage statistics off. Nothing here needs it, and Ray has no setting to leave it out.
    with (
        mock.patch.object(node.Node, "start_api_server"),
        # Nor is there a cluster to scale or a log to forward, and each of those processes costs a second.
        mock.patch.object(node.Node, "start_monitor"),
        mock.patch.object(node.Node, "start_log_monitor"),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
    ):
        ray.init(
            address="local",
            num_cpus=cpus,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
            log_to_driver=False,
        )
