import io
import json
import os
import subprocess
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import yaml

from fl_energy.cli import main
from fl_energy.runtime import ray_jobs
from fl_energy.workflows.jobs import arriving_in, unpack
from tests.fleet import quick_experiment
from tests.processes import saved


def packed(folder):
    return subprocess.run(["tar", "-czf", "-", "."], cwd=folder, capture_output=True, check=True).stdout


def test_results_are_unpacked_without_tarfiles_filter_and_without_links(tmp_path, monkeypatch):
    # As in Python 3.11.2, they take no `filter`.
    monkeypatch.setattr(tarfile.TarFile, "extractall", None)
    monkeypatch.setattr(tarfile.TarFile, "extract", None)
    (source := tmp_path / "source" / "it's é").mkdir(parents=True)
    (source / "one").write_text("1")
    (source / "one").chmod(0o600)
    os.link(source / "one", source / "two")
    (source / "link").symlink_to(tmp_path)
    with arriving_in(tmp_path / "out") as folder:
        unpack(io.BytesIO(packed(source.parent)), folder)
    arrived = tmp_path / "out" / source.name
    assert {file.name: file.read_text() for file in arrived.iterdir()} == {"one": "1", "two": "1"}
    assert {file.stat().st_mode & 0o777 for file in arrived.iterdir()} == {0o600}
    assert {entry.name for entry in arrived.parent.iterdir()} <= {source.name, ".lock"}


@pytest.mark.parametrize("fault", ["cut", "checksum", "outside"])
def test_bad_results_leave_nothing(tmp_path, fault):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name in ("run.json", "../../beside" if fault == "outside" else "report.html"):
            archive.addfile(tarfile.TarInfo(name), io.BytesIO())
    whole = content.getvalue()
    spoilt = {"cut": whole[:-4], "checksum": whole[:-8] + bytes(4) + whole[-4:]}.get(fault, whole)
    with pytest.raises((EOFError, OSError, tarfile.TarError)), arriving_in(tmp_path / "out") as folder:
        unpack(io.BytesIO(spoilt), folder)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def mute_head():
    """Tells its version, and then no longer answers."""
    asked, ended = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path != "/api/version":
                asked.append(self.path)
                ended.wait(20)
                return
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"ray_version": "2.55.1"}).encode())

        do_POST = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        ended.set()
        server.shutdown()


@pytest.mark.parametrize(("name", "expected"), [(".", "already exists"), ("e.yaml/out", "Cannot create")])
def test_out_is_checked_before_the_cluster_does_any_work(mute_head, fleet, tmp_path, capsys, name, expected):
    (address, asked), file = mute_head, saved(quick_experiment(fleet), tmp_path / "e.yaml")
    for words in (["job", "fetch", "0123abcd"], ["submit", str(file)]):
        assert main([*words, "--address", address, "--out", str(tmp_path / name)]) == 2
        assert expected in capsys.readouterr().err and asked == []


@pytest.mark.parametrize("word", ["offline", "disabled"])
def test_a_job_tracks_no_more_than_the_submitters_environment_allows(mute_head, fleet, tmp_path, monkeypatch, word):
    def note(_, command, tags, files):
        sent.append(yaml.safe_load((files / "job.yaml").read_text()))

    sent, file = [], saved(quick_experiment(fleet, tracking__mode="online"), tmp_path / "e.yaml")
    monkeypatch.setenv("WANDB_MODE", word)
    monkeypatch.setattr(ray_jobs.RayJobs, "submit", note)
    assert main(["submit", str(file), "--detach", "--address", mute_head[0]]) == 0
    assert sent[0]["tracking"]["mode"] == word


def test_a_head_that_stays_silent_is_given_up_with_a_way_back(mute_head, monkeypatch, capsys):
    for name, seconds in {"FOR_AN_ANSWER": 0.3, "OF_PATIENCE": 0.5, "BETWEEN_LOOKS": 0}.items():
        monkeypatch.setattr(ray_jobs, f"_SECONDS_{name}", seconds)
    assert main(["job", "logs", "0123abcd", "--follow", "--address", mute_head[0]]) == 1
    assert "fl-energy job logs 0123abcd --follow" in capsys.readouterr().err and len(mute_head[1]) > 1
