"""Marks in a node's files, a coordinator with any settings, and no mark in anything that leaves."""

import re
from contextlib import suppress
from functools import cache
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

import fl_energy
from fl_energy import InputError, RunError
from fl_energy.federation.client.client_app import Clients
from tests.fleet import quick_experiment
from tests.nodes import deploy

DIGITS = "731959264"
# The counter's values are seconds since 1970 of a day in 2009.
MARK = re.compile(rf"{DIGITS}|secret|2009-", re.IGNORECASE)
BASE = {"methods": ["ffnn:fedavg"], "federation__rounds": 1, "data__kind": "load"}
COLUMNS = ["power", "wind", "note", "counter", "time", "p", "*"]
VALUES = [*COLUMNS, *([name] for name in COLUMNS), True, False, 1, 2, 3, 5, 0.5, "2h", "1d", "2023-03-09", "06:00"]
VALUES += [*" .:;-17", "latin-1", "utf-16", "Europe/Lisbon", {"power": "counter"}, {"power": {"add": ["wind"]}}]
# They say where the coordinator runs and what it loads, and reach no node.
NOT_SENT = ("out", "runtime", "cluster", "tracking", "plugins", "pretrained", "features.pretrained", "faults")


def leaves(section, prefix=""):
    for name, field in section.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from leaves(type(field.default), f"{prefix}{name}.")
        elif not f"{prefix}{name}".startswith(NOT_SENT):
            yield f"{prefix}{name}", field.annotation


def literals(annotation):
    return (
        [annotation]
        if isinstance(annotation, str)
        else [one for part in get_args(annotation) for one in literals(part)]
    )


@cache
def accepted(key):
    def is_valid(value):
        with suppress(InputError):
            return quick_experiment(None, **{key: value})

    return [value for value in VALUES + literals(KEYS[key]) if is_valid(value)]


def changes(keys):
    pairs = (
        st.sampled_from(keys)
        .filter(accepted)
        .flatmap(lambda key: st.tuples(st.just(key), st.sampled_from(accepted(key))))
    )
    return st.lists(pairs, max_size=2).map(dict)


KEYS = dict(leaves(fl_energy.Experiment))


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder, rng, rows = tmp_path_factory.mktemp("marked"), np.random.default_rng(0), 24 * 12
    table = pd.DataFrame({"time": pd.date_range("2023-03-05", periods=rows, freq="h")})
    table["note"] = rng.choice(["secret-a", "secret-b"], rows)
    table["counter"] = 1_234_567_890 + 3600 * np.arange(rows)
    for name, file in (("power", "mill.csv"), ("wind", "weather.csv")):
        own = table.assign(**{name: [f"{one}.{DIGITS}" for one in rng.integers(9, size=rows)]})
        (folder / file).write_text(f"Customer,Secret Person,1{DIGITS},secret\n\n{own.to_csv(index=False)}")
    # Exact scores give the largest reading away, as the manual says. The policy has no other rule.
    (folder / "policy.yaml").write_text("coarse_scores: true")
    return {"data": folder / "mill.csv", "weather": folder / "weather.csv", "policy": folder / "policy.yaml"}


def all_that_leaves(node, folder, caplog, drawn):
    replies, answer_all = [], Clients.answer_all

    def overheard(self, deliveries):
        replies.extend(answers := answer_all(self, deliveries))
        return answers

    with pytest.MonkeyPatch.context() as patch, suppress(InputError, RunError):
        patch.setenv("FL_ENERGY_HOME", str(folder / "home"))
        patch.setattr(Clients, "answer_all", overheard)
        deploy([node], folder / "run", **BASE | drawn)
    texts = [one.error.reason if one.has_error() else one.content["config"]["facts"] for one in replies]
    return [*texts, caplog.text]


def test_the_marked_node_takes_part_in_a_run(node, tmp_path, caplog):
    assert "nrmse" in all_that_leaves(node, tmp_path, caplog, {})[-3]


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow])
@given(changes([key for key in KEYS if "format" in key]), changes(list(KEYS)))
@example({"data.format.site_column": "power"}, {})
@example({"data.format.register_column": "note"}, {"data.target": "*"})
@example({"data.weather_format.register_column": "wind"}, {"discreet": True})
@example({"data.format.header_row": 5}, {"data.target": "*"})
@example({"data.format.header_row": 1}, {"data.target": "s"})
@example({"data.format.time_columns": ["counter"], "data.format.time_unit": "s"}, {})
def test_no_settings_get_a_mark_out_of_it(node, tmp_path_factory, caplog, of_format, others):
    texts = all_that_leaves(node, tmp_path_factory.mktemp("drawn"), caplog, others | of_format)
    assert [text for text in texts if MARK.search(text)] == []
