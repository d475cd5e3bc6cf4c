"""Running the code of plug-ins. Only files that the user names are run, never those that a run folder names."""

import hashlib
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from fl_energy.config.registry import REGISTRIES
from fl_energy.errors import InputError, Refusal, listing

ENTRY_POINTS = "fl_energy.plugins"
GIVE_PLUGIN = "Give its file with --plugin, or import it first."
_LIBRARY_FOLDERS = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]

PluginFiles = str | Path | Sequence[str | Path]


def load_plugin_files(files: PluginFiles) -> None:
    paths = [Path(file).expanduser().resolve() for file in ([files] if isinstance(files, str | Path) else files)]
    run_plugin_code({path: _read(path) for path in paths})


def run_plugin_code(code_by_file: dict[Path, bytes]) -> None:
    """These files may take over names from files of an earlier call, and not from each other."""
    earlier = []
    for registry in REGISTRIES.values():
        earlier += [entry for entry in registry.entries.values() if entry.origin.code is not None]
        registry.entries = {name: entry for name, entry in registry.entries.items() if entry.origin.code is None}
    try:
        for file, code in code_by_file.items():
            _run(file, code)
    finally:
        for entry in earlier:
            if entry.origin.file not in code_by_file:
                REGISTRIES[entry.kind].entries.setdefault(entry.name, entry)


def load_installed_plugins(only: Iterable[str] | None = None) -> None:
    """Those that packages declare as entry points; or of them, `only` the ones with these names."""
    installed = entry_points(group=ENTRY_POINTS)
    names = sorted(installed.names if only is None else only)
    if unknown := [name for name in names if name not in installed.names]:
        raise Refusal(f"No installed package has the plug-in {listing(unknown)}. Install it, or give a .py file.")
    for point in (point for name in names for point in installed.select(name=name)):
        with blaming(f"The installed plug-in {point.name!r} cannot be imported"):
            point.load()


@contextmanager
def forgetting_plugin_files() -> Iterator[None]:
    """After the block, the files that it loaded count as never loaded."""
    before = {kind: dict(registry.entries) for kind, registry in REGISTRIES.items()}
    try:
        yield
    finally:
        for kind, registry in REGISTRIES.items():
            imported = {name: entry for name, entry in registry.entries.items() if entry.origin.code is None}
            registry.entries = imported | before[kind]


@contextmanager
def blaming(what_failed: str) -> Iterator[None]:
    """Turns an error in a plug-in's code into one line, with the place in that code."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
        place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
        cause = " ".join(str(error).split()).removesuffix(".")
        raise InputError(f"{what_failed}: {type(error).__name__}: {cause}{place}.") from error


def is_installed(file: Path) -> bool:
    return any(file.resolve().is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


def _is_users(file: str) -> bool:
    ours = Path(file).is_relative_to(Path(__file__).parents[1])
    return not (ours or file.startswith("<frozen") or is_installed(Path(file)))


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"The plug-in {file} cannot be read: {error.strerror}. Check the path.") from None


def _run(file: Path, code: bytes) -> None:
    module = ModuleType(f"fl_energy_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:8]}")
    vars(module).update(__file__=str(file), __plugin_code__=code)
    sys.modules[module.__name__] = module
    # As a script may, it imports the modules beside it. They come last, so that they hide no others.
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    with blaming(f"The plug-in {file} cannot be imported"):
        exec(compile(code, file, "exec"), vars(module))
