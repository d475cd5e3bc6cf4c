"""Machines on one Linux host: each has a network of its own, a cable to a bridge, and sees only its own folder."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pytest

from tests.processes import command, environment, stop

NEEDS_ROOT = pytest.mark.skipif(
    not (all(map(shutil.which, ("unshare", "nsenter", "ip"))) and os.geteuid() == 0), reason="needs root and iproute2"
)

# The other machines' folders vanish under an empty one, into which its own is brought back.
_OWN_DISK = """
cd "$1/$2" && mount -t tmpfs none "$1" && mkdir "$1/$2" && mount --no-canonicalize --bind . "$1/$2" &&
mount -t tmpfs none /dev/shm && ip link set lo up
"""


@dataclass
class Machines:
    folder: os.PathLike
    # By name: the process that holds its namespaces.
    holders: dict[str, int]
    switch: int

    def on(self, name):
        own = [f"HOME={self.folder}/{name}", "TMPDIR=/dev/shm"]
        return ["nsenter", f"--target={self.holders[name]}", "--net", "--mount", "env", *own]

    def address(self, name):
        return f"10.77.0.{list(self.holders).index(name) + 1}"

    def cut(self, name):
        """Packets vanish, and neither end is told."""
        _ip(self.switch, f"link set to-{name} nomaster")

    def restore(self, name):
        _ip(self.switch, f"link set to-{name} master switch up")


def _ip(holder, words):
    command("nsenter", f"--target={holder}", "--net", "ip", *words.split(), env=environment())


@contextmanager
def machines(folder, names):
    """The bridge has a namespace too, so the host's network is neither changed nor reached."""

    def hold(setup, *arguments):
        words = ["unshare", "--net", "--mount", "sh", "-c", f"{setup.strip()} && echo && exec cat", "sh", *arguments]
        process = stack.enter_context(subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        stack.callback(stop, process)
        assert process.stdout.readline(), "namespaces cannot be made here"
        return process.pid

    with ExitStack() as stack:
        network = Machines(folder, {}, hold("ip link add switch up type bridge"))
        for name in names:
            (folder / name).mkdir(exist_ok=True)
            holder = network.holders[name] = hold(_OWN_DISK, folder, name)
            _ip(network.switch, f"link add to-{name} type veth peer name cable netns {holder}")
            _ip(holder, f"address add {network.address(name)}/24 dev cable")
            _ip(holder, "link set cable up")
            network.restore(name)
        yield network
