"""A worker that starts quickly. It tells who it is, and imports, sleeps or dies on request."""

import os
import time
from importlib import import_module
from pathlib import Path

from flwr.app import ConfigRecord, Message, RecordDict

from fl_energy.runtime.superlink.worker import Worker


def answer(message, context):
    wish = message.content["wish"]
    if "die" in wish:
        os._exit(1)
    if "hang" in wish:
        Path(wish["hang"]).touch()
        time.sleep(600)
    value = import_module(wish["module"]).VALUE if "module" in wish else 0
    return Message(RecordDict({"told": ConfigRecord({"pid": os.getpid(), "value": value})}), reply_to=message)


if __name__ == "__main__":
    Worker().serve(answer)
