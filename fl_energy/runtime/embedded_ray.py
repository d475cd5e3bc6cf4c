"""A private Ray instance: loopback only, token authentication, and no word to the outside."""

import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

# One per process, because Ray caches the token it first sees.
_TOKEN = secrets.token_hex(32)
_OBJECT_STORE_BYTES = 500 * 2**20


def private_environment() -> dict[str, str]:
    return {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
        "RAY_USAGE_STATS_ENABLED": "0",
        # Despite its name, this keeps Ray on loopback on Linux too.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
        "FLWR_TELEMETRY_ENABLED": "0",
    }


@contextmanager
def embedded_ray(cpus: int) -> Iterator[None]:
    """Start Ray for the length of the block, unless the caller is already connected to one."""
    with mock.patch.dict(os.environ, private_environment()):
        import ray
        from ray._private import node, ray_constants

        if not ray.is_initialized():
            # The dashboard process asks the cloud metadata addresses where it runs, even with the dashboard
            # and usage statistics off. Nothing here needs it, and Ray has no setting to leave it out.
            with (
                mock.patch.object(node.Node, "start_api_server"),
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
            try:
                yield
            finally:
                ray.shutdown()
            return
    yield


def usable_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
