"""What is said to W&B's library, alike for the record on disk and for its live copy."""

import os
import re
from pathlib import Path
from typing import Any, Literal, TypedDict
from unittest import mock

Mode = Literal["online", "offline", "disabled"]

# W&B would otherwise also record the machine, the code, git state and the terminal.
_QUIET_SETTINGS: dict[str, Any] = {
    "silent": True,
    "console": "off",
    "disable_git": True,
    "disable_code": True,
    "disable_job_creation": True,
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    # Instead of the script's absolute path.
    "program": "fl-energy",
    "login_timeout": 30,
    "init_timeout": 30,
    "finish_timeout": 120,
    "finish_timeout_raises": True,
}
# From the start of an absolute path to its last separator. Folders may have spaces, so it can take too much.
_FOLDERS = re.compile(r"""(?<![^\s"'(\[=])(?:~|[A-Za-z]:)?[/\\](?:[^\s"][^"\n]*[/\\]|(?=\w))""")


class Ending(TypedDict):
    summary: dict[str, Any]
    # By title: `columns` and `data`.
    tables: dict[str, dict[str, Any]]
    model_files: list[str]
    failed: bool


def without_folders(value: Any) -> Any:
    """A plug-in's setting, a searched value or an error may name a file. Its name is kept."""
    if isinstance(value, dict):
        return {key: without_folders(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(without_folders, value))
    return _FOLDERS.sub("", value) if isinstance(value, str) else value


def stored_settings() -> Any:
    """As `wandb offline` or `wandb login --host` have left them."""
    import wandb

    settings = wandb.Settings(silent=True)
    settings.update_from_system_settings()
    return settings


def own_environment() -> dict[str, str]:
    """For a process that must not share this one's W&B service, which has another working directory."""
    return {key: value for key, value in os.environ.items() if key != "WANDB_SERVICE"}


def begin_run(folder: Path, mode: Mode, identity: dict[str, Any], **settings: Any) -> Any:
    import wandb

    return wandb.init(
        dir=folder,
        mode=mode,
        resume="allow" if mode == "online" else None,
        reinit="create_new",
        settings=wandb.Settings(**_QUIET_SETTINGS, **settings),
        **identity,
    )


def log_step(run: Any, step: int, values: dict[str, Any]) -> None:
    """A resumed run is told its steps again. W&B passes over those that it has."""
    run.log(values, step=step, commit=True)


def end_run(run: Any, folder: Path, ending: Ending) -> None:
    import wandb

    # Artifacts wait inside the folder, so that they travel with it.
    with mock.patch.dict(os.environ, WANDB_DATA_DIR=str(folder / "wandb")):
        if ending["tables"]:
            run.log({title: wandb.Table(**table) for title, table in ending["tables"].items()})
        run.summary.update(ending["summary"])
        artifact = wandb.Artifact(f"model-{run.id}", type="model") if ending["model_files"] else None
        if artifact is not None:
            for file in ending["model_files"]:
                artifact.add_file(file, skip_cache=True, policy="immutable")
            run.log_artifact(artifact)
        online = not run.offline
        run.finish(exit_code=int(ending["failed"]))
        if artifact is not None and online:
            # Finishing passes over an artifact that the server has refused.
            artifact.wait(timeout=_QUIET_SETTINGS["finish_timeout"])
