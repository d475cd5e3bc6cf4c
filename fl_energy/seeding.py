"""Random streams named by what they are for, so that no result depends on the order of work."""

import hashlib
import json


def derive_seed(seed: int, *stream: str | int) -> int:
    digest = hashlib.sha256(json.dumps([seed, *stream]).encode()).digest()
    return int.from_bytes(digest[:8], "big") >> 1
