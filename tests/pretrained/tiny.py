"""A Chronos-2 small enough for tests, and quick experiments with it."""

import torch

LEVELS = [0.01, *(round(0.05 * step, 2) for step in range(1, 20)), 0.99]
CONTEXT = 64


def write_chronos(folder, seed=0):
    from chronos import Chronos2Model

    own = {"context_length": 256, "quantiles": LEVELS, "use_reg_token": True, "use_arcsinh": True}
    own |= dict.fromkeys(("input_patch_size", "input_patch_stride", "output_patch_size"), 16)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 2, "num_heads": 2, "initializer_factor": 1.0}
    own["max_output_patches"] = 4
    config = Chronos2Model.config_class(chronos_config=own, chronos_pipeline_class="Chronos2Pipeline", **sizes)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = Chronos2Model(config)
    # It then forecasts about a normal distribution of the context, and every input moves that a little.
    head = model.output_patch_embedding
    for layer in (head.output_layer, head.residual_layer):
        layer.weight.data *= 0.3 / layer.weight.data.norm(dim=1, keepdim=True)
    head.output_layer.bias.data = torch.special.ndtri(torch.tensor(LEVELS)).asinh().repeat_interleave(16)
    model.save_pretrained(folder)
    return folder


def with_chronos(model, **overrides):
    """For `morning_run` and its like."""
    settings = {"features__pretrained": True, "pretrained__model": model, "pretrained__context": CONTEXT}
    return settings | {"quantiles": [0.1, 0.5, 0.9], "data__end": "2023-03-08"} | overrides
