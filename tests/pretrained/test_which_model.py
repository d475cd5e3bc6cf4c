"""A run keeps to its pretrained model, a node to its owner's, and loading runs no code."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest

import fl_energy
from fl_energy import InputError
from fl_energy.federation.server import server_app
from fl_energy.models.pretrained import checkpoint
from tests.day_ahead.farms import FARMS, ZONE, morning_run
from tests.fleet import assert_same_results
from tests.nodes import deploy
from tests.pretrained.tiny import with_chronos, write_chronos

MORNING = "2023-03-04 10:00"


def test_a_run_records_its_model_resumes_with_it_and_refuses_another(
    farms, tiny_chronos, tmp_path, monkeypatch, new_process, computed
):
    own = shutil.copytree(tiny_chronos, tmp_path / "model")
    settings = with_chronos(str(own))
    whole = morning_run(farms, tmp_path / "whole", **settings)
    files = (own / "config.json").read_bytes() + (own / "model.safetensors").read_bytes()
    assert whole.record["layout"]["pretrained"]["model"]["sha256"] == hashlib.sha256(files).hexdigest()

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(server_app.Server, "_run_method", interrupt)
        morning_run(farms, tmp_path / "cut", **settings)
    write_chronos(own, seed=1)
    new_process()
    for command in (lambda: fl_energy.resume(tmp_path / "cut"), lambda: fl_energy.forecast(whole, farms, now=MORNING)):
        with pytest.raises(InputError, match="is another"):
            command()
    monkeypatch.setenv("FL_ENERGY_PRETRAINED", tiny_chronos)
    computed.clear()
    assert_same_results(fl_energy.resume(tmp_path / "cut", quiet=True), whole)
    assert not computed


def test_errors_say_what_to_do(tiny_chronos, tmp_path, monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    pickled, other = (shutil.copytree(tiny_chronos, tmp_path / name) for name in ("pickled", "other"))
    (pickled / "model.safetensors").rename(pickled / "pytorch_model.bin")
    (other / "config.json").write_text('{"architectures": ["GPT2Model"]}')
    for name, reason in {
        "nobody/nothing": "hf download nobody/nothing --local-dir FOLDER",
        "s3://bucket/model": "is no folder, and no name on the Hugging Face Hub",
        str(pickled): "has no model.safetensors",
        str(other): "no Chronos-2 or Chronos-Bolt",
    }.items():
        with pytest.raises(InputError, match=reason):
            checkpoint.identify(name)
    cut = shutil.copytree(tiny_chronos, tmp_path / "cut")
    (cut / "model.safetensors").write_bytes((cut / "model.safetensors").read_bytes()[:5000])
    with pytest.raises(InputError, match="does not hold the model's weights"):
        checkpoint.pipeline_of(checkpoint.identify(str(cut)))
    monkeypatch.setattr(checkpoint, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"fl-energy\[pretrained\]"):
        checkpoint.identify(tiny_chronos)


def test_a_models_files_cannot_name_code_to_load(tiny_chronos, tmp_path):
    folder = shutil.copytree(tiny_chronos, tmp_path / "model")
    (folder / "own.py").write_text("raise SystemExit('it ran')")
    named = {"auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}, "attn_implementation": "no such thing"}
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | named))
    config = checkpoint.pipeline_of(checkpoint.identify(str(folder))).model.config
    assert not hasattr(config, "auto_map") and config._attn_implementation == "sdpa"


def test_a_node_uses_only_a_model_that_its_owner_names(farms, tiny_chronos, tmp_path, monkeypatch, new_process):
    monkeypatch.setenv("FL_ENERGY_HOME", str(tmp_path / "home"))
    servers, owners = (shutil.copytree(tiny_chronos, tmp_path / name) for name in ("servers", "owners"))
    policy = tmp_path / "policy.yaml"
    nodes = [
        {"data": farms / f"{one}.csv", "weather": farms / "weather" / f"{one}.csv", "policy": policy} for one in FARMS
    ]
    timing = {"data__kind": "wind", "data__timezone": ZONE, "issue": "10:00", "methods": "ffnn:fedavg"}
    settings = with_chronos(str(servers), **timing)
    for rule in ("diagnostics: true", f"pretrained: {write_chronos(tmp_path / 'another', seed=1)}"):
        policy.write_text(rule)
        with pytest.raises(InputError, match="rule 'pretrained'"):
            deploy(nodes, tmp_path / "refused", **settings)
    policy.write_text(f"pretrained: [amazon/unrelated, {owners}]")
    deploy(nodes, tmp_path / "run", **settings)
    shutil.rmtree(servers)
    new_process()
    (own,) = Path(tmp_path / "home" / "runs" / fl_energy.open_run(tmp_path / "run").record["id"]).glob("east*")
    rows = fl_energy.forecast(own, nodes[0]["data"], "ffnn:fedavg", weather=nodes[0]["weather"], now=MORNING)
    assert set(rows["status"]) == {"ok"} and list(checkpoint._folders.values()) == [owners]
