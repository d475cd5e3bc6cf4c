"""A coordinator and its nodes, each in its own network and mount namespace, by the manual's commands."""

import json
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager
from io import StringIO

import pandas as pd
import psutil
import pytest
import yaml

import fl_energy
from tests.deployment.hub import SETTINGS, day, write_home
from tests.fleet import assert_same_scores, statuses
from tests.namespaces import NEEDS_ROOT, machines
from tests.processes import command, environment, stop, wait_until

pytestmark = [pytest.mark.slow, NEEDS_ROOT]
FROM_A_SITE = """
import ssl, sys, json, httpx
invitation = json.load(open("invitation.json"))
trust = ssl.create_default_context(cadata=invitation["certificate"])
for path in ("control/start-run", "control/register-node", "fleet/register-node"):
    print(httpx.post(f"https://{invitation['host']}:8443/v1/{path}", verify=trust, trust_env=False).status_code)
try:
    httpx.post(f"http://{invitation['host']}:{sys.argv[1]}/nodes", trust_env=False)
except httpx.ConnectError:
    print("closed")
"""


class Community:
    def __init__(self, folder, network, stack, write):
        self.folder, self.network, self.stack, self.write = folder, network, stack, write
        self.serving, self.pooled = {}, folder / "pooled"
        self.do("hub", "coordinator init hub --host", network.address("hub"))
        self.serve("hub")

    def words(self, name, *words):
        return [*self.network.on(name), "env", "-C", self.folder / name, *words]

    def do(self, name, words, *more, status=0):
        done = subprocess.run(
            list(map(str, self.words(name, "fl-energy", *words.split(), *more))),
            env=environment(),
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout

    def serve(self, name):
        words = ["coordinator", "serve", "hub"] if name == "hub" else ["node", "serve", "home"]
        log = self.stack.enter_context((self.folder / f"{name}.log").open("w"))
        words = list(map(str, self.words(name, "fl-energy", *words)))
        self.serving[name] = process = subprocess.Popen(words, env=environment(), stdout=log, stderr=log)
        self.stack.callback(stop, process)

    def await_line(self, name, times=1):
        wait_until(lambda: (self.folder / f"{name}.log").read_text().count("Connected to") >= times)

    def add(self, name, today):
        self.advance(today, name)
        shutil.copy(self.folder / "hub" / "hub" / "invitation.json", self.folder / name)
        self.do(name, f"node init home --invitation invitation.json --data {name}.csv")
        shutil.copy(self.folder / name / "home" / "node.pub", self.folder / "hub" / f"{name}.pub")
        self.do("hub", f"coordinator admit hub {name}.pub")
        self.serve(name)

    def advance(self, today, *names):
        for name in names or [file.stem for file in self.pooled.iterdir()]:
            shutil.copy(self.write(self.pooled / f"{name}.csv", today), self.folder / name / "next")
            (self.folder / name / "next").replace(self.folder / name / f"{name}.csv")

    def forecast(self, run, now):
        return statuses(pd.read_csv(StringIO(self.do("hub", f"forecast {run} --federation hub --now", now))))

    def kept(self, name):
        return pd.DataFrame(json.loads((self.folder / name / "home" / "forecast.json").read_text()))

    def assert_kept(self, expected, *names):
        for name in names:
            own, kept = expected[expected["site"] == name].reset_index(drop=True), self.kept(name)
            assert list(pd.to_datetime(kept["time"])) == list(own["time"])
            columns = ["method", "forecast", "q0.1", "q0.9", "status"]
            pd.testing.assert_frame_equal(kept[columns], own[columns], check_dtype=False, rtol=1e-4, atol=1e-6)

    def opened(self, run):
        return fl_energy.open_run(self.folder / "hub" / run)


@contextmanager
def community(folder, names, settings, write):
    with machines(folder, ["hub", *names]) as network, ExitStack() as stack:
        (folder / "hub" / "e.yaml").write_text(yaml.safe_dump(settings))
        yield Community(folder, network, stack, write)


def simulate(made, settings):
    return fl_energy.run(settings, {"out": made.folder / "s", "runtime": "inline"}, data=made.pooled, quiet=True)


def test_two_mornings_with_a_crash_a_restart_and_a_cut_line(tmp_path):
    with community(tmp_path, ["ash", "box"], SETTINGS, write_home) as made:
        for name in ("ash", "box"):
            made.add(name, 40)
        made.do("hub", "run e.yaml --federation hub --out first")
        assert_same_scores(made.opened("first"), simulated := simulate(made, SETTINGS))
        port = json.loads((tmp_path / "hub" / "hub" / "control.json").read_text())["port"]
        tried = command(*made.words("ash", "python", "-c", FROM_A_SITE, port), env=environment())
        assert tried.split() == ["404", "404", "404", "closed"]

        for name in ("hub", "ash"):
            stop(made.serving[name])
            made.serve(name)
        made.advance(41)
        made.await_line("ash")
        assert made.forecast("first", day(41)) == {"ash": "ok", "box": "ok"}
        made.assert_kept(fl_energy.forecast(simulated, made.pooled, now=day(41)), "ash", "box")
        assert "All is well" in made.do("hub", "coordinator status hub")

        made.network.cut("box")
        made.advance(42)
        assert made.forecast("first", day(42)) == {"ash": "ok", "box": "unreachable"}
        wait_until(lambda: "has forecast alone" in (tmp_path / "box.log").read_text())
        made.assert_kept(fl_energy.forecast(simulated, made.pooled, now=day(42)), "ash", "box")


@pytest.mark.by_hand
def test_a_week_of_five_real_homes(real_data, tmp_path):
    """With the default methods. It prints what a morning takes."""
    files = dict(zip(["ash", "box", "elm", "fir", "oak", "yew"], sorted(real_data.glob("ausgrid/cust*")), strict=False))
    first_day, (*names, newcomer) = pd.Timestamp("2010-07-01"), files

    def write(file, today):
        table = pd.read_csv(files[file.stem])
        file.parent.mkdir(exist_ok=True)
        table[48 * 90 * (file.stem == newcomer) : 48 * today + 20].to_csv(file, index=False)
        return file

    def morning(today):
        return f"{first_day + pd.Timedelta(days=today):%Y-%m-%d} 10:00"

    settings = {key: SETTINGS[key] for key in ("issue", "deliver", "quantiles", "tracking")}
    settings["data"] = {"target": "load_kwh", "kind": "load"}
    with community(tmp_path, list(files), settings, write) as made:
        for name in names:
            made.add(name, 120)
        running = subprocess.Popen(
            list(map(str, made.words("hub", "fl-energy", "run", "e.yaml", "--federation", "hub", "--out", "first"))),
            env=environment(),
        )
        wait_until(lambda: list(tmp_path.glob("hub/first/checkpoints/leadwise*/server.safetensors")), 600)
        for name in ("hub", "box"):
            stop(made.serving[name])
            made.serve(name)
        assert running.wait() == 0
        simulated = simulate(made, settings | {"methods": ["lightgbm:local", "leadwise:finetune", "ensemble"]})
        assert_same_scores(made.opened("first"), simulated, rtol=1e-4)

        issued = []
        for today in range(121, 128):
            if today == 123:
                made.network.cut("elm")
            made.advance(today)
            issued.append(expected := fl_energy.forecast(simulated, made.pooled, now=morning(today)))
            began = time.monotonic()
            assert made.forecast("first", morning(today)) == statuses(expected) | (
                {"elm": "unreachable"} if today == 123 else {}
            )
            print(f"Morning {today}: {time.monotonic() - began:.1f} s")
            if today == 123:
                wait_until(lambda: "has forecast alone" in (tmp_path / "elm.log").read_text())
                assert "elm: it is not connected" in made.do("hub", "coordinator status hub", status=3)
                made.network.restore("elm")
                made.await_line("elm", times=3)
            made.assert_kept(expected, *names)
        for name in names:
            print(f"{name}: {psutil.Process(made.serving[name].pid).memory_info().rss / 1e6:.0f} MB")

        expected = fl_energy.score(simulated, made.pooled, forecasts=issued)
        made.do("hub", "score first --federation hub --issued --out score", status=3 * bool(expected.drifted))
        told = pd.read_csv(tmp_path / "hub" / "score" / "by_site.csv")
        pd.testing.assert_frame_equal(told, expected.by_site, check_dtype=False, rtol=1e-4)

        made.add(newcomer, 127)
        made.do("hub", "join first --federation hub --out joined")
        joined = fl_energy.join(
            simulated, made.pooled / f"{newcomer}.csv", overrides={"out": tmp_path / "j"}, quiet=True
        )
        assert_same_scores(made.opened("joined"), joined, rtol=1e-4)

        made.do("hub", "coordinator remove hub fir.pub")
        assert "fir" not in made.forecast("first", morning(127))
        made.do("hub", "update first --federation hub --out second")
        updated = fl_energy.update(
            simulated, made.pooled, None, {"data.exclude": ["fir"]}, out=tmp_path / "u", quiet=True
        )
        # The newcomer was scored on nearly these days when it joined, and so now tells two digits.
        told, expected = (one.site_metrics.set_index("site")["nrmse"] for one in (made.opened("second"), updated))
        pd.testing.assert_series_equal(told.drop(newcomer), expected.drop(newcomer), rtol=1e-4)
        pd.testing.assert_series_equal(told, expected, rtol=0.05)
        made.advance(128)
        expected = fl_energy.forecast(updated, made.pooled, now=morning(128))
        assert made.forecast("second", morning(128)) == statuses(expected)
        made.assert_kept(expected, *statuses(expected))
