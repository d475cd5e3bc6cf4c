"""Finding a pretrained model's two files, telling it from any other, and loading it without running its code."""

import hashlib
import json
import logging
import os
import re
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from fl_energy.data.features.layout import PretrainedModel
from fl_energy.errors import InputError

FOLDER_VARIABLE = "FL_ENERGY_PRETRAINED"
_FILES = _CONFIG, _WEIGHTS = "config.json", "model.safetensors"
_CHRONOS_2, _BOLT = "Chronos2Model", "ChronosBoltModelForForecasting"
# Other keys of a config.json can name code, kernels or files to load.
_ARCHITECTURE = re.compile(
    r"chronos_config|(d|num|rope|is|relative_attention)_\w+|\w+_token_id|dense_act_fn|feed_forward_proj"
    r"|layer_norm_epsilon|vocab_size"
)
# By hash: where this process has found each model.
_folders: dict[str, Path] = {}


def identify(name: str) -> PretrainedModel:
    """For a new run. `name` is a folder, or a model on the Hugging Face Hub."""
    folder = _located(name)
    try:
        config = json.loads((folder / _CONFIG).read_bytes())
        (architecture,), own = config["architectures"], config["chronos_config"]
    except (ValueError, KeyError, TypeError):
        architecture = None
    if architecture not in (_CHRONOS_2, _BOLT):
        raise InputError(f"pretrained.model: {name} is no Chronos-2 or Chronos-Bolt model. Give amazon/chronos-2.")
    is_folder, digest = _is_folder(name), _hash_of(folder)
    _folders[digest] = folder
    return PretrainedModel(
        name=str(folder) if is_folder else name,
        revision=None if is_folder else folder.name,
        sha256=digest,
        longest_context=own["context_length"],
        takes_covariates=architecture == _CHRONOS_2,
    )


def is_named_by(model: PretrainedModel, name: str) -> bool:
    """Whether a site owner's `name` stands for this model. Only that name is downloaded, and at its own revision."""
    _require_extra()
    folders = [Path(name).expanduser()] if _is_folder(name) else [_cached(name, model.revision), _cached(name, None)]
    if name == model.name and not any(folders):
        folders = [_located(name)]
    if found := [folder for folder in folders if folder and _hash_of(folder) == model.sha256]:
        _folders[model.sha256] = found[0]
    return bool(found)


def folder_of(model: PretrainedModel, name: str | None = None) -> Path:
    """Of the very model that a run recorded. `name` says where it is on this machine, if not under its own."""
    if model.sha256 not in _folders:
        name = os.environ.get(FOLDER_VARIABLE) or name or model.name
        cure = f"Put that model in a folder, and name it in the environment variable {FOLDER_VARIABLE}"
        folder = _located(name, model.revision, cure)
        if (digest := _hash_of(folder)) != model.sha256:
            raise InputError(
                f"The run used the pretrained model {model}, and {name} is another (SHA-256 {digest[:12]}). "
                f"{cure}, or start a new run."
            )
        _folders[digest] = folder
    return _folders[model.sha256]


def precision() -> torch.dtype:
    """bf16 is several times as fast on a processor that has it, and slower on any other."""
    has = torch.cpu.get_capabilities()
    return torch.bfloat16 if has.get("avx512_bf16") or has.get("amx_bf16") else torch.float32


def pipeline_of(model: PretrainedModel) -> Any:
    """Loaded once a process, and frozen."""
    return _pipeline(model.sha256, folder_of(model), model.takes_covariates, precision())


@cache
def _pipeline(_: str, folder: Path, is_chronos_2: bool, dtype: torch.dtype) -> Any:
    from chronos import Chronos2Model, Chronos2Pipeline, ChronosBoltPipeline
    from chronos.chronos_bolt import ChronosBoltModelForForecasting
    from transformers.utils import logging as their_logging

    kind, pipeline = (
        (Chronos2Model, Chronos2Pipeline) if is_chronos_2 else (ChronosBoltModelForForecasting, ChronosBoltPipeline)
    )
    their_logging.disable_progress_bar()
    stated = json.loads((folder / _CONFIG).read_bytes())
    config = kind.config_class(**{key: value for key, value in stated.items() if _ARCHITECTURE.fullmatch(key)})
    try:
        with torch.random.fork_rng(devices=[]):
            model, report = kind.from_pretrained(
                None, config=config, state_dict=load_file(folder / _WEIGHTS), dtype=dtype, output_loading_info=True
            )
        problem = report["missing_keys"] and f"it lacks {min(report['missing_keys'])}"
    except (SafetensorError, RuntimeError) as error:
        problem = str(error).splitlines()[0]
    if problem:
        raise InputError(f"{folder / _WEIGHTS} does not hold the model's weights ({problem}). Download it again.")
    return pipeline(model.eval().requires_grad_(False))


def _located(name: str, revision: str | None = None, cure: str = "Check pretrained.model") -> Path:
    _require_extra()
    if _is_folder(name):
        return Path(name).expanduser().absolute()
    if not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name):
        raise InputError(f"The pretrained model {name} is no folder, and no name on the Hugging Face Hub. {cure}.")
    return _cached(name, revision) or _downloaded(name, revision, cure)


def _is_folder(name: str) -> bool:
    return os.path.isdir(os.path.expanduser(name))  # noqa: PTH111, PTH112 (pathlib raises for odd names)


def _cached(name: str, revision: str | None) -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    with suppress(ValueError):
        paths = [try_to_load_from_cache(name, file, revision=revision) for file in _FILES]
        if all(isinstance(path, str) for path in paths):
            return Path(str(paths[0])).parent
    return None


def _downloaded(name: str, revision: str | None, cure: str) -> Path:
    from huggingface_hub import constants, hf_hub_download

    if not constants.HF_HUB_OFFLINE:
        logging.getLogger("fl_energy").warning("Downloading %s from the Hugging Face Hub, once.", name)
    try:
        folder = Path(hf_hub_download(name, _CONFIG, revision=revision)).parent
        # A snapshot's folder is named after its commit, which must not move between the two files.
        hf_hub_download(name, _WEIGHTS, revision=folder.name)
    # The Hub's errors, and those of its HTTP library, have no common base.
    except Exception as error:
        raise InputError(
            f"The pretrained model {name} is not on this machine, and cannot be downloaded ({type(error).__name__}). "
            f"Check its name and the network. Or fetch {' and '.join(_FILES)} elsewhere, with "
            f"`hf download {name} --local-dir FOLDER`. {cure}."
        ) from None
    return folder


def _hash_of(folder: Path) -> str:
    if lacking := [file for file in _FILES if not (folder / file).is_file()]:
        raise InputError(f"{folder} has no {lacking[0]}. A pretrained model is a {_CONFIG} and a {_WEIGHTS}.")
    states = ((folder / file).stat() for file in _FILES)
    return _hash(folder, tuple((state.st_size, state.st_mtime_ns) for state in states))


@cache
def _hash(folder: Path, _states: object) -> str:
    """Of the two files, one after the other."""
    digest = hashlib.sha256((folder / _CONFIG).read_bytes())
    with (folder / _WEIGHTS).open("rb") as weights:
        return hashlib.file_digest(weights, lambda: digest).hexdigest()


def _require_extra() -> None:
    if find_spec("chronos") is None:
        raise InputError(
            "A pretrained model needs the extra fl-energy[pretrained]. In a clone: pip install '.[pretrained]'"
        )
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
