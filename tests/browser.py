import os
import shutil
import subprocess

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)


def rendered(page, profile):
    """The page's DOM after its scripts have run, and what the browser's console showed."""
    chromium = shutil.which("chromium") or pytest.skip("chromium is not installed")
    command = [
        chromium,
        *FLAGS.split(),
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={profile}",
    ]
    command += ["--no-sandbox"] * (os.geteuid() == 0) + ["--enable-logging=stderr", "--dump-dom", page.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    return done.stdout, [line for line in done.stderr.splitlines() if "CONSOLE" in line and "chrome://" not in line]
