"""Weights that a client was sent to validate are not sent again to train on: the request names them by a digest."""

import hashlib
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict

from fl_energy.errors import NotHeldError
from fl_energy.federation.protocol.records import as_numpy, record_in
from fl_energy.models.networks.network import VECTOR

# The message whose weights a client keeps, and the record that says so.
_KEEPING, _RECORD = "evaluate", "held"
# A round that is played again needs those from before the latest.
_KEPT = 2


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@dataclass
class Holdings:
    """At the server. By client: the digests of the weights that it has, the newest last."""

    by_client: dict[str, list[str]] = field(default_factory=dict)

    def lightened(self, messages: dict[int, Message], clients: dict[int, str]) -> dict[int, Message]:
        """Those that can do without their weights, or that tell their client to keep them."""
        digests: dict[int, str] = {}
        contents: dict[tuple[int, str, str], RecordDict] = {}
        changed = {}
        for node, message in messages.items():
            kind, held = message.metadata.message_type, self.by_client.get(clients[node], [])
            arrays = record_in(message, "arrays", ArrayRecord, optional=True)
            if VECTOR not in arrays or not (kind == _KEEPING or held):
                continue
            digest = digests[id(arrays)] = digests.get(id(arrays)) or _digest(arrays[VECTOR].data)
            if kind == _KEEPING:
                drop = {"drop": held[0]} if len(held) == _KEPT and digest not in held else {}
                told, sent = {"keep": digest} | drop, arrays
            elif digest in held:
                told, sent = {"use": digest}, ArrayRecord({k: v for k, v in arrays.items() if k != VECTOR})
            else:
                continue
            # Clients that share a request unpack it once.
            if (key := (id(message.content), digest, told.get("drop", ""))) not in contents:
                contents[key] = RecordDict({**message.content, "arrays": sent, _RECORD: ConfigRecord({**told})})
            changed[node] = Message(contents[key], node, kind)
        return changed

    def note_answer(self, client: str, request: Message) -> None:
        if digest := _told(request, "keep"):
            others = [one for one in self.by_client.get(client, []) if one != digest]
            self.by_client[client] = [*others, digest][-_KEPT:]


def lacks_weights(message: Message) -> bool:
    return "use" in record_in(message, _RECORD, ConfigRecord, optional=True)


def held_vector(message: Message, folder: Path) -> np.ndarray:
    """At a client."""
    digest = _told(message, "use")
    with suppress(OSError):
        if _digest(content := (folder / f"{digest}.npy").read_bytes()) == digest:
            return as_numpy(Array(dtype="float32", shape=(), stype="numpy.ndarray", data=content))
    raise NotHeldError("The client no longer has those weights.")


def keep_vector(message: Message, folder: Path) -> None:
    """Simulated clients share one file. It is checked when read, and so need not wait for the disk."""
    if (digest := _told(message, "keep")) and not (file := folder / f"{digest}.npy").exists():
        scratch = folder / f".{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(record_in(message, "arrays", ArrayRecord)[VECTOR].data)
            scratch.replace(file)
            (folder / f"{_told(message, 'drop')}.npy").unlink()
        except OSError:
            with suppress(OSError):
                scratch.unlink()


def _told(message: Message, key: str) -> str:
    """Only a digest may become part of a file's name."""
    digest = str(record_in(message, _RECORD, ConfigRecord, optional=True).get(key, ""))
    return digest if digest.isalnum() else ""
