"""Sending a folder's offline runs to Weights & Biases, wherever the folder now lies."""

import json
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

from fl_energy.errors import InputError, RunError, listing
from fl_energy.runs.folder_claim import sole_writer
from fl_energy.runs.record import RECORD, SEEDS_RECORD
from fl_energy.search.study_folder import RECORD as STUDY_RECORD
from fl_energy.tracking.wandb_calls import own_environment, stored_settings
from fl_energy.tracking.wandb_logs import offline_logs, point_at_own_folder, synced_mark

log = logging.getLogger("fl_energy")

_LOGS_PER_COMMAND = 100


def sync(folder: str | Path) -> int:
    """Send what W&B lacks of a run's or a study's folder. Returns the number of runs that were sent."""
    root = Path(folder).expanduser().resolve()
    # A folder further up may hold another project's runs, or ours that are still being written.
    if not any((root / name).is_file() for name in (RECORD, SEEDS_RECORD, STUDY_RECORD)):
        raise InputError(f"{folder} is not the folder of a run or a study. Give one of those.")
    if not (logs := offline_logs(root)):
        raise InputError(f"{folder} holds no offline runs of W&B. Give the folder of a tracked run or study.")
    # A run that is still being written would be sent as failed, and never again.
    with sole_writer(root), tempfile.TemporaryDirectory() as scratch:
        unsent = [one for one in logs if not synced_mark(one).exists()]
        try:
            # W&B is told these paths, so they say nothing of this machine.
            for one in unsent:
                if gone := point_at_own_folder(one, seen_from=root):
                    log.warning("%s is sent without an artifact, which lacks %s.", one.parent.name, listing(gone))
            _send(root, unsent, scratch)
        finally:
            refused = _refused_artifacts(Path(scratch))
            for one in unsent:
                if not point_at_own_folder(one) and one in refused:
                    synced_mark(one).unlink(missing_ok=True)
    if left := [one for one in unsent if not synced_mark(one).exists()]:
        cause = refused.get(left[0], "see W&B's lines above, and check `wandb login`")
        raise RunError(f"{len(left)} of {len(unsent)} runs were not sent whole ({cause}). Sync again.")
    return len(unsent)


def _send(root: Path, logs: list[Path], scratch: str) -> None:
    defaults = {"WANDB_ERROR_REPORTING": "false", "WANDB_BASE_URL": stored_settings().base_url}
    for start in range(0, len(logs), _LOGS_PER_COMMAND):
        words = [sys.executable, "-P", "-m", "wandb", "sync", *map(str, logs[start : start + _LOGS_PER_COMMAND])]
        if subprocess.run(words, cwd=root, env=defaults | own_environment() | {"WANDB_DIR": scratch}).returncode:
            return


def _refused_artifacts(scratch: Path) -> dict[Path, str]:
    """By record, the reason. `wandb sync` marks such a run as sent, and owns up only in its own log."""
    lines = (line for file in scratch.glob("wandb/logs/debug-sync.*") for line in file.read_bytes().splitlines())
    entries = [json.loads(line) for line in lines if b"failed to log artifact" in line]
    return {Path(entry["sync_path"]): entry["msg"] for entry in entries if "sync_path" in entry}
