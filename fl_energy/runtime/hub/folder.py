"""A hub's folder: its credentials, its members, and what was last heard of each."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from filelock import FileLock

from fl_energy.errors import InputError
from fl_energy.storage import read_json, write_json

INVITATION = "invitation.json"
_LONGEST_KEY_FILE = 4096


@dataclass(frozen=True)
class Member:
    # As a node presents it: in PEM.
    key: bytes
    # For people. The names of its sites come from the node itself.
    name: str

    @classmethod
    def of_key(cls, key: ec.EllipticCurvePublicKey, name: str) -> Self:
        pem = key.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
        return cls(pem, "".join(filter(str.isprintable, name)).strip()[:80])

    @classmethod
    def read(cls, file: Path) -> Self:
        """A line as OpenSSH writes it, whose comment is the name."""
        try:
            with file.open("rb") as opened:
                words = opened.read(_LONGEST_KEY_FILE).decode("utf-8-sig", "replace").strip().split(maxsplit=2)
            key = serialization.load_ssh_public_key(" ".join(words[:2]).encode())
        except OSError as error:
            raise InputError(f"{file} cannot be read: {error.strerror}. Give a node's node.pub.") from None
        except (ValueError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, ec.EllipticCurvePublicKey) or len("".join(words[2:]).splitlines()) > 1:
            raise InputError(f"{file} is not a node's public key. Give the node.pub that `fl-energy node init` wrote.")
        return cls.of_key(key, words[2] if len(words) > 2 else file.stem)

    def as_line(self) -> str:
        key = serialization.load_pem_public_key(self.key)
        line = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
        return f"{line.decode()} {self.name}\n"

    @property
    def id(self) -> str:
        return id_of(self.key)

    @property
    def node(self) -> int:
        """Its id on a Grid. Unlike Flower's own, it outlasts a restart of the hub."""
        return int(self.id, 16)


def id_of(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()[:16]


@dataclass(frozen=True)
class Hub:
    root: Path

    @classmethod
    def at(cls, folder: str | Path) -> Self:
        hub = cls(Path(folder).expanduser().absolute())
        if not (hub.exists and hub.invitation.is_file()):
            raise InputError(f"{folder} is no hub. Make one with `fl-energy coordinator init`.")
        return hub

    @property
    def exists(self) -> bool:
        return self.of_members.is_dir()

    @property
    def of_members(self) -> Path:
        return self.root / "members"

    @property
    def invitation(self) -> Path:
        return self.root / INVITATION

    @property
    def certificate(self) -> Path:
        return self.root / "hub.crt"

    @property
    def private_key(self) -> Path:
        return self.root / "hub.key"

    @property
    def control(self) -> Path:
        """While it is served: the port on loopback, and the token for it."""
        return self.root / "control.json"

    def key_file(self, member_id: str) -> Path:
        return self.of_members / f"{member_id}.pub"

    def members(self) -> list[Member]:
        found = map(Member.read, self.of_members.glob("*.pub"))
        return sorted((one for one in found if self.key_file(one.id).exists()), key=lambda one: (one.name, one.id))

    def names(self) -> list[str]:
        """All that its members and their sites are called."""
        return sorted({name for one in self.members() for name in self.names_of(one)})

    def names_of(self, member: Member) -> list[str]:
        return [member.id, member.name, *self.heard_of(member.id).get("sites", ())]

    def heard_of(self, member_id: str) -> dict[str, Any]:
        file = self._notes(member_id)
        return read_json(file) if file.exists() else {}

    def note(self, member_id: str, **facts: Any) -> None:
        with FileLock(self.root / ".notes.lock"):
            write_json(self._notes(member_id), self.heard_of(member_id) | facts)

    def note_trouble(self, member_id: str, text: str) -> None:
        self.note(member_id, last_trouble=text, last_trouble_at=now_text())

    def forget(self, member_id: str) -> None:
        self.key_file(member_id).unlink()
        self._notes(member_id).unlink(missing_ok=True)

    def _notes(self, member_id: str) -> Path:
        return self.of_members / f"{member_id}.json"


def now_text() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
