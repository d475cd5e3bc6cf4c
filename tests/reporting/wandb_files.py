"""Reads W&B's offline files: a LevelDB log of protobuf records."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER, WHOLE, LAST = 32768, 7, 1, 4


def records(path):
    content, position, pending = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(content):
        if BLOCK - position % BLOCK < HEADER:
            position += BLOCK - position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (WHOLE, LAST):
            yield Record.FromString(pending)
            pending = b""


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def offline_runs(folder):
    runs = []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        found = {}
        for record in records(path):
            kind = record.WhichOneof("record_type")
            found.setdefault(kind, []).append(getattr(record, kind))
        run = found["run"][0]
        runs.append(
            {
                "name": run.display_name,
                "group": run.run_group,
                "config": as_dict(run.config.update),
                "history": [as_dict(row.item) for row in found.get("history", [])],
                "summary": as_dict(item for summary in found.get("summary", []) for item in summary.update),
                "artifacts": found.get("artifact", []),
                "folder": path.parent,
            }
        )
    return runs
