"""What the sites can reach: five calls of Flower's Fleet API, for admitted keys alone. No other route exists."""

import base64
import binascii
from collections import Counter
from collections.abc import Callable

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import JSONResponse
from flwr.proto.fleet_pb2 import PushMessagesResponse
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER
from flwr.supercore.error import http_error_translator
from flwr.supercore.protobuf.translation import ProtobufTranslationMiddleware
from flwr.superlink.routers.fleet.node_auth import NodeAuthMiddleware
from flwr.superlink.routers.fleet.router import router as fleet_router
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint

from fl_energy.runtime.hub import SECONDS_HELD
from fl_energy.runtime.hub.folder import Hub, Member, id_of
from fl_energy.runtime.hub.mail import Mail

_ACTIVATE, _PULL, _PUSH = (f"/v1/fleet/{call}" for call in ("activate-node", "pull-messages", "push-messages"))
# By call: the most bytes that it may bring.
_CALLS = dict.fromkeys([_ACTIVATE, _PULL, "/v1/fleet/send-node-heartbeat", "/v1/fleet/deactivate-node"], 2**12)
_CALLS[_PUSH] = 2**29


def fleet_app(hub: Hub, mail: Mail, on_seen: Callable[[str], None]) -> FastAPI:
    # By member: how often it has asked for messages.
    pulls: Counter[str] = Counter()

    async def at_the_door(request: Request, call_next: RequestResponseEndpoint) -> Response:
        """Before a byte of the body is read. A key counts for as long as its file is there."""
        path, size = request.scope["raw_path"].decode("latin-1"), request.headers.get("content-length", "")
        if request.method != "POST" or path not in _CALLS or request.url.path != path:
            return _refusal(404, "Not Found")
        try:
            key = base64.b64decode(request.headers.get(FLEET_HTTP_PUBLIC_KEY_HEADER, ""))
        except (binascii.Error, ValueError):
            key = b""
        if not hub.key_file(id_of(key)).exists():
            return _refusal(403, "This key is not admitted.")
        if not size.isdecimal() or int(size) > _CALLS[path] or "transfer-encoding" in request.headers:
            return _refusal(413, "The request is too large, or does not say how large.")
        request.state.member = id_of(key)
        mail.enrol(Member(key, ""))
        return await call_next(request)

    async def once_signed(request: Request, call_next: RequestResponseEndpoint) -> Response:
        member, path = request.state.member, request.url.path
        on_seen(member)
        if path == _PUSH:
            for reply in request.state.protobuf_request.messages_list:
                mail.take_reply(member, reply)
            request.state.protobuf_response = PushMessagesResponse()
            return Response()
        if path == _ACTIVATE:
            # Flower refuses a node that is back before its heartbeat was missed.
            mail.sign_off(member)
        if path == _PULL:
            pulls[member] = mine = pulls[member] + 1
            await mail.await_message(member, SECONDS_HELD)
            if pulls[member] != mine or not hub.key_file(member).exists():
                return _refusal(409, "Ask again.")
        return await call_next(request)

    layers = [
        Middleware(BaseHTTPMiddleware, dispatch=at_the_door),
        Middleware(BaseHTTPMiddleware, dispatch=http_error_translator),
        Middleware(ProtobufTranslationMiddleware),
        Middleware(NodeAuthMiddleware),
        Middleware(BaseHTTPMiddleware, dispatch=once_signed),
    ]
    app = FastAPI(openapi_url=None, middleware=layers)
    app.include_router(APIRouter(routes=[one for one in fleet_router.routes if getattr(one, "path", "") in _CALLS]))
    app.state.linkstate_factory, app.state.enable_supernode_auth = mail.states, True
    return app


def _refusal(status: int, text: str) -> Response:
    return JSONResponse({"detail": text}, status)
