"""Plug-ins on their way to the processes of a Ray cluster, which trusts its user to send code."""

import pickle
import sys
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import cloudpickle

from fl_energy.config.plugins import blaming, is_installed, run_plugin_code
from fl_energy.config.registry import REGISTRIES, Registered

# The parcels whose plug-ins this process has.
_opened = {""}


@dataclass(frozen=True)
class Parcel:
    id: str = ""
    files: tuple[tuple[Path, bytes], ...] = ()
    # By description: what the calling program or a package registered.
    pickled: tuple[tuple[str, bytes], ...] = ()
    # Where that code finds the user's other modules.
    folders: tuple[str, ...] = ()

    @classmethod
    def of(cls, plugins: Iterable[Registered]) -> "Parcel":
        files, pickled = {}, {}
        for plugin in plugins:
            if plugin.origin.file and plugin.origin.code is not None:
                files[plugin.origin.file] = plugin.origin.code
            else:
                pickled[str(plugin)] = _by_value(plugin)
        if not (files or pickled):
            return cls()
        folders = tuple(str(Path(folder).resolve()) for folder in sys.path if not is_installed(Path(folder)))
        parcel = cls(uuid.uuid4().hex, tuple(files.items()), tuple(pickled.items()), folders)
        _opened.add(parcel.id)
        return parcel

    def open(self) -> None:
        if self.id in _opened:
            return
        sys.path.extend(folder for folder in self.folders if folder not in sys.path)
        run_plugin_code(dict(self.files))
        for description, content in self.pickled:
            with blaming(f"The {description} cannot be loaded in a worker process"):
                plugin: Registered = pickle.loads(content)
            REGISTRIES[plugin.kind].entries[plugin.name] = plugin
        _opened.add(self.id)


def _by_value(plugin: Registered) -> bytes:
    """A worker may be unable to import the user's module, and must never run a script again."""
    cure = "Put it in a file and give --plugin, or give --runtime inline"
    with ExitStack() as stack, blaming(f"The {plugin} cannot be sent to other processes. {cure}. The cause"):
        for name in {plugin.origin.module, plugin.factory.__module__} - cloudpickle.list_registry_pickle_by_value():
            file = getattr(sys.modules.get(name), "__file__", None)
            if file and not is_installed(Path(file)):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return cloudpickle.dumps(plugin)
