"""What a run has gained over a pretrained model, or might gain from one."""

import pandas as pd

from fl_energy.config.schemes import ZERO_SHOT
from fl_energy.errors import listing
from fl_energy.reporting import formats
from fl_energy.reporting.verdicts.gains import reference_method
from fl_energy.runs.stored_run import StoredRun

# With more readings than this, models that are trained from nothing have caught up.
_YOUNG_FLEET = pd.Timedelta(days=365)
_SCORES = {"nrmse": "nRMSE", "nquantile_loss": "pinball loss"}


def verdict_on_pretrained(run: StoredRun, first_seed: StoredRun) -> list[str]:
    """`run` may have several seeds."""
    layout = first_seed.stored.layout
    if layout is None or layout.pretrained is None:
        return _advice(first_seed)
    told = [f"The pretrained model is {layout.pretrained.model}.", *on_young_sites(first_seed)]
    if ZERO_SHOT not in first_seed.stored.finished:
        return told
    summary, default = run.summary().select_dtypes("number"), run.best_method
    alone = reference_method(first_seed, summary)

    def gain_over(label: str) -> str:
        gains = (1 - summary.loc[default] / summary.loc[label]).filter(list(_SCORES))
        digits = formats.digits_of(summary.loc[default])
        return " and ".join(f"{formats.percent(gain, digits)} in {_SCORES[key]}" for key, gain in gains.items())

    told.append(f"The best that a site can do alone, by validation, is {alone}.")
    over = [f"{gain_over(label)} over {label}" for label in dict.fromkeys([alone, ZERO_SHOT]) if label != default]
    return told + [f"The default, {default}, gains {', and '.join(over)}."] * bool(over)


def on_young_sites(run: StoredRun) -> list[str]:
    told = f"Too few days to train or be tested, so forecasts will come from {ZERO_SHOT}: {listing(run.stored.young)}."
    return [told] * bool(run.stored.young)


def _advice(run: StoredRun) -> list[str]:
    config, sites = run.config, run.stored.sites.values()
    shortest = min(pd.Timestamp(one.periods["train"][1]) - pd.Timestamp(one.periods["train"][0]) for one in sites)
    # With an origin at every step it would cost hours.
    helps = config.issue and config.window and shortest < _YOUNG_FLEET and not (run.stored.updated or run.stored.joined)
    advice = (
        f"With {shortest.days + 1} days to train on, --pretrained would likely help. It downloads a model of 0.5 GB."
    )
    return [advice] * bool(helps)
