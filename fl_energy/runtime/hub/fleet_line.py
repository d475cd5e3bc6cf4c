"""A node's line to its hub, by Flower's Fleet client. Unlike Flower's own SuperNode, it never fetches an app."""

import base64
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import ConfigRecord, Error, Message
from flwr.common import serde
from flwr.common.constant import TIMESTAMP_HEADER
from flwr.proto import fleet_pb2, heartbeat_pb2, message_pb2, node_pb2
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER, FLEET_HTTP_SIGNATURE_HEADER
from flwr.supercore.inflatable.inflatable_object import get_object_tree
from flwr.supercore.primitives.asymmetric import public_key_to_bytes, sign_message
from flwr.supercore.protobuf.client import ProtobufCall, ProtobufRequestContext
from flwr.supernode.fleet_http_client import FleetHttpClient

from fl_energy.runtime.flower_internals import ErrorCode
from fl_energy.runtime.hub import HEADER, HEARTBEAT, SECONDS_HELD

# With the header of the command's Grid.
Answer = Callable[[Message, ConfigRecord], Message]
FOREIGN_APP = "This node runs only the fl_energy that is installed on it, and no app that a SuperLink sends."


class LineDown(Exception):
    """Its text tells the node's owner why."""


class _Signature:
    """Flower's, but by the hub's clock: a hub refuses a time that is 5 s ahead of its own."""

    def __init__(self, key: ec.EllipticCurvePrivateKey) -> None:
        self._key, self.public = key, public_key_to_bytes(key.public_key())
        self.seconds_ahead = 0.0

    def intercept(self, context: ProtobufRequestContext, call_next: ProtobufCall) -> httpx.Response:
        before, response = self.seconds_ahead, self._signed(context, call_next)
        clock_has_moved = response.status_code == httpx.codes.UNAUTHORIZED and abs(self.seconds_ahead - before) > 1
        return self._signed(context, call_next) if clock_has_moved else response

    def _signed(self, context: ProtobufRequestContext, call_next: ProtobufCall) -> httpx.Response:
        began = time.time()
        stamp = datetime.fromtimestamp(began - self.seconds_ahead, UTC).isoformat()
        context.request.headers.update(
            {
                FLEET_HTTP_PUBLIC_KEY_HEADER: base64.b64encode(self.public).decode(),
                FLEET_HTTP_SIGNATURE_HEADER: base64.b64encode(sign_message(self._key, stamp.encode())).decode(),
                TIMESTAMP_HEADER: stamp,
            }
        )
        response = call_next(context)
        if response.is_redirect:
            raise LineDown("it answers with a redirection, which a hub never does")
        # The date is that of the request's arrival, and up to two seconds old.
        with suppress(KeyError, ValueError):
            self.seconds_ahead = began - parsedate_to_datetime(response.headers["date"]).timestamp()
        return response


class FleetLine:
    def __init__(self, address: str, certificate: str, key: ec.EllipticCurvePrivateKey) -> None:
        """It trusts that one certificate, and no authority."""
        trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        trust.load_verify_locations(cadata=certificate)
        self._signature = _Signature(key)
        self._client = FleetHttpClient(
            f"https://{address}", interceptors=[self._signature], verify=trust, timeout=2 * SECONDS_HELD
        )
        self._client._client.follow_redirects = False
        self._node: node_pb2.Node | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._keep_beating, daemon=True).start()

    @property
    def seconds_ahead(self) -> float:
        """Of the hub's clock."""
        return self._signature.seconds_ahead

    def connect(self) -> None:
        if self._node is None:
            request = fleet_pb2.ActivateNodeRequest(public_key=self._signature.public, heartbeat_interval=HEARTBEAT)
            with self._calling():
                self._node = node_pb2.Node(node_id=self._client.ActivateNode(request).node_id)

    def serve_next(self, answer: Answer) -> None:
        """It waits some seconds for a message. A reply that is lost is asked for again."""
        with self._calling():
            pulled = self._client.PullMessages(fleet_pb2.PullMessagesRequest(node=self._node)).messages_list
        for asked in pulled:
            reply = _reply_to(asked, answer)
            with self._calling():
                self._push(reply)
        if not pulled:
            # Should the other end not hold the question.
            self._closed.wait(0.05)

    def close(self) -> None:
        self._closed.set()
        if node := self._node:
            with suppress(LineDown), self._calling():
                self._client.DeactivateNode(fleet_pb2.DeactivateNodeRequest(node_id=node.node_id))
        self._client.close()

    def _push(self, reply: Message) -> None:
        """A stock SuperLink asks for the message as an object too. It only ever gets a refusal, which is one."""
        packed, tree = serde.message_to_proto(reply), message_pb2.ObjectTree()
        if reply.has_error():
            packed.metadata.message_id, tree = reply.object_id, get_object_tree(reply)
        request = fleet_pb2.PushMessagesRequest(node=self._node, messages_list=[packed], message_object_trees=[tree])
        if (pushed := self._client.PushMessages(request)).objects_to_push and reply.has_error():
            self._client.PushObject(
                message_pb2.PushObjectRequest(
                    node=self._node,
                    run_id=reply.metadata.run_id,
                    session_id=pushed.session_id,
                    object_id=reply.object_id,
                    object_content=reply.deflate(),
                )
            )

    def _keep_beating(self) -> None:
        while not self._closed.wait(HEARTBEAT / 2):
            if node := self._node:
                beat = heartbeat_pb2.SendNodeHeartbeatRequest(node=node, heartbeat_interval=HEARTBEAT)
                with suppress(httpx.HTTPError, ValueError, RuntimeError, LineDown):
                    self._client.SendNodeHeartbeat(beat)

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except (httpx.HTTPError, ValueError, LineDown) as error:
            self._node = None
            raise LineDown(_cause(error)) from None


def _reply_to(asked: message_pb2.Message, answer: Answer) -> Message:
    message = serde.message_from_proto(asked)
    if message.has_content() and HEADER in message.content.config_records:
        # A reply's lifetime follows from this, and the two clocks may differ. A SuperLink would drop a longer one.
        message.metadata.created_at = time.time()
        header = message.content.config_records[HEADER]
        del message.content[HEADER]
        return answer(message, header)
    return Message(Error(ErrorCode.LOAD_CLIENT_APP_EXCEPTION, FOREIGN_APP), reply_to=message)


def _cause(error: Exception) -> str:
    if isinstance(error, httpx.HTTPStatusError):
        if error.response.status_code == httpx.codes.FORBIDDEN:
            return "it has not admitted this node's key, or has removed it. Send node.pub to its operator"
        return f"it answers with status {error.response.status_code}"
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return f"its certificate does not pass ({error}). Check this machine's date, or ask for a new invitation"
    return str(error).rstrip(".") or type(error).__name__
