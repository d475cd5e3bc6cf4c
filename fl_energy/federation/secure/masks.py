"""The cryptography of a secure sum, all of it from libraries: X25519, HKDF, ChaCha20 and Shamir's sharing."""

import os
from base64 import b64decode, b64encode
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import shamirs
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY_BYTES = 32
SHARE_BYTES = KEY_BYTES + 1

# The first prime above 2^256, so that any key is a field element.
_PRIME = 2**256 + 297
_NONCE_BYTES = 12
# Enough for the pairs of a few thousand clients in one process.
_CHANNELS_KEPT = 2**17


def as_text(data: bytes) -> str:
    return b64encode(data).decode()


def as_bytes(text: str) -> bytes:
    return b64decode(text, validate=True)


def new_key() -> bytes:
    return os.urandom(KEY_BYTES)


@lru_cache(maxsize=4)
def _private(key: bytes) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(key)


def public_key(key: bytes) -> bytes:
    return _private(key).public_key().public_bytes_raw()


def _agreed(key: bytes, peer: bytes, purpose: bytes) -> bytes:
    secret = _private(key).exchange(X25519PublicKey.from_public_bytes(peer))
    return HKDF(SHA256(), KEY_BYTES, None, b"fl_energy " + purpose).derive(secret)


def mask(seed: bytes, size: int, number: int = 0) -> np.ndarray:
    """A seed serves one sum of each `number`, which is the nonce. It follows the cipher's count of blocks."""
    stream = Cipher(ChaCha20(seed, bytes(8) + number.to_bytes(8, "little")), None).encryptor()
    return np.frombuffer(stream.update(bytes(8 * size)), "<u8")


def pair_seeds(key: bytes, peers: Mapping[int, bytes]) -> dict[int, bytes]:
    """By the peer's place."""
    return {other: _agreed(key, peer, b"mask") for other, peer in peers.items()}


def pair_masks(place: int, seeds: Mapping[int, bytes], size: int, number: int = 0) -> np.ndarray:
    """What the client at `place` adds. Of each pair, one adds the mask that the other subtracts."""
    total = np.zeros(size, np.uint64)
    for other, seed in seeds.items():
        (np.add if place < other else np.subtract)(total, mask(seed, size, number), out=total)
    return total


@lru_cache(maxsize=_CHANNELS_KEPT)
def _channel(key: bytes, peer: bytes) -> bytes:
    return _agreed(key, peer, b"channel")


def sealed(key: bytes, peer: bytes, content: bytes, address: str) -> bytes:
    nonce = os.urandom(_NONCE_BYTES)
    return nonce + ChaCha20Poly1305(_channel(key, peer)).encrypt(nonce, content, address.encode())


def unsealed(key: bytes, peer: bytes, box: bytes, address: str) -> bytes:
    return ChaCha20Poly1305(_channel(key, peer)).decrypt(box[:_NONCE_BYTES], box[_NONCE_BYTES:], address.encode())


def shares_of(secret: bytes, count: int, needed: int) -> list[bytes]:
    shares = shamirs.shares(int.from_bytes(secret), count, _PRIME, needed, compact=True)
    return [share.value.to_bytes(SHARE_BYTES) for share in shares]


def recovered(shares: Mapping[int, bytes]) -> bytes:
    """`shares` are by their place among those that were dealt."""
    points = [shamirs.share(place + 1, int.from_bytes(share), _PRIME) for place, share in shares.items()]
    return bytes(shamirs.interpolate(points).to_bytes(SHARE_BYTES)[-KEY_BYTES:])
