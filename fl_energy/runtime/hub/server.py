"""A hub's process: the Fleet API for the sites over TLS, and control for the commands on loopback."""

import asyncio
import secrets
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Annotated

import uvicorn
from fastapi import Body, Depends, FastAPI, Header, HTTPException, Request, Response
from flwr.proto.fleet_pb2 import PullMessagesResponse as Bundle

from fl_energy.errors import InputError, RunError
from fl_energy.runtime.hub import SECONDS_HELD
from fl_energy.runtime.hub.fleet_service import fleet_app
from fl_energy.runtime.hub.folder import Hub, now_text
from fl_energy.runtime.hub.mail import Mail
from fl_energy.storage import write_json

_SECONDS_BETWEEN_NOTES = 60.0


def serve_hub(hub: Hub, port: int, on_ready: Callable[[], None]) -> None:
    """Until it is interrupted."""
    with closing(_listening(port)) as public, socket.create_server(("127.0.0.1", 0)) as control:
        token = secrets.token_hex()
        write_json(hub.control, {"port": control.getsockname()[1], "token": token})
        hub.control.chmod(0o600)
        try:
            on_ready()
            with asyncio.Runner() as runner:
                try:
                    runner.run(_serve(hub, public, control, token))
                finally:
                    # The questions that are held end as they are cancelled, and that is no news.
                    runner.get_loop().set_exception_handler(lambda *_: None)
        finally:
            hub.control.unlink(missing_ok=True)


def _listening(port: int) -> socket.socket:
    both = socket.has_dualstack_ipv6()
    try:
        return socket.create_server(("", port), family=socket.AF_INET6 if both else socket.AF_INET, dualstack_ipv6=both)
    except OSError as error:
        raise InputError(f"Port {port} cannot be used: {error.strerror}. Stop what holds it.") from None


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Two share the process, and neither has anything to finish."""
        yield


async def _serve(hub: Hub, public: socket.socket, control: socket.socket, token: str) -> None:
    mail, seen, noted = Mail(hub), dict[str, str](), dict[str, float]()

    def on_seen(member: str) -> None:
        seen[member] = now_text()
        if time.monotonic() > noted.get(member, 0):
            noted[member] = time.monotonic() + _SECONDS_BETWEEN_NOTES
            # A full disk need not stop the morning's forecast.
            with suppress(RunError, InputError):
                hub.note(member, last_seen=seen[member])

    async def keep_tidy() -> None:
        while True:
            await asyncio.sleep(1)
            mail.tidy()

    async def serving(app: FastAPI, listener: socket.socket, certificate: str | None, key: str | None) -> None:
        # A small reply would otherwise wait 40 ms for the other side's acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        config = uvicorn.Config(
            app,
            ssl_certfile=certificate,
            ssl_keyfile=key,
            ws="none",
            lifespan="off",
            log_level="critical",
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=75,
        )
        await _Server(config).serve([listener])

    # Raised within a request, the interrupt would be taken for that request's failure.
    if (
        signal.getsignal(signal.SIGTERM) is signal.default_int_handler
        and threading.current_thread() is threading.main_thread()
    ):
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, signal.default_int_handler, signal.SIGTERM, None)
    await asyncio.gather(
        keep_tidy(),
        serving(fleet_app(hub, mail, on_seen), public, str(hub.certificate), str(hub.private_key)),
        serving(_control_app(mail, seen, token), control, None, None),
    )


def _control_app(mail: Mail, seen: dict[str, str], token: str) -> FastAPI:
    async def of_the_hubs_owner(authorization: Annotated[str, Header()] = "") -> None:
        if not secrets.compare_digest(authorization.encode(), f"Bearer {token}".encode()):
            raise HTTPException(401)

    app = FastAPI(openapi_url=None, dependencies=[Depends(of_the_hubs_owner)])

    @app.post("/nodes")
    async def nodes() -> dict[str, dict[str, str | bool]]:
        return {member: {"last_seen": when, "online": mail.is_online(member)} for member, when in seen.items()}

    @app.post("/messages")
    async def post(request: Request) -> None:
        for message in Bundle.FromString(await request.body()).messages_list:
            mail.post(message)

    @app.post("/replies")
    async def replies(keys: list[str], seconds: Annotated[float, Body()]) -> Response:
        found = await mail.replies_to(keys, min(seconds, SECONDS_HELD))
        return Response(Bundle(messages_list=found).SerializeToString())

    return app
