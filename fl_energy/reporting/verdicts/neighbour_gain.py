"""What the neighbours' mean has gained, and what it has disclosed."""

from functools import partial

import pandas as pd

from fl_energy.config.schemes import ZERO_SHOT
from fl_energy.reporting import formats
from fl_energy.reporting.verdicts.gains import gains_over, gains_over_seeds, reference_method
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.seed_scores import scores_by_seed, summary_over_seeds
from fl_energy.runs.stored_neighbours import load_regions
from fl_energy.runs.stored_run import StoredRun, comparable

# A smaller gain is not worth what it discloses.
_WORTHWHILE = 0.01
_TO_FORM_GROUPS = {
    "coordinates": " To form the groups, the server has had each client's coordinates, to a tenth of a degree.",
    "sketches": " To form the groups, the server has had each client's sketch, which shows whose weather is alike.",
    None: "",
}


def verdict_on_neighbours(runs: list[StoredRun]) -> list[str]:
    """Of a run, or of its seeds."""
    if not runs[0].config.features.neighbours:
        return []
    return [*_gain(runs), _disclosed(runs[0])]


def _gain(runs: list[StoredRun]) -> list[str]:
    """Local against local where the run allows it, or the gain would be that of sharing a model too."""
    summary, finished = summary_over_seeds(scores_by_seed(runs)), runs[0].stored.finished
    twins, reference = {one.label for one in runs[0].config.without_neighbours()}, reference_method(runs[0], summary)
    seeing = [label for label in summary.index if finished[label].scheme and label not in (*twins, ZERO_SHOT)]
    if not seeing or reference not in (*twins, ZERO_SHOT):
        return []
    local = [label for label in seeing if finished[label].scheme == "local"]
    label = min(local or seeing, key=summary["validation_nrmse"].get)
    gain = (gains_over_seeds(runs)[1] if len(runs) > 1 else gains_over(runs[0], reference))[label]
    sites = pd.concat(comparable(run, run.site_metrics) for run in runs).pivot_table("nrmse", "site", "method")
    leads = pd.concat(comparable(run, run.lead_scores) for run in runs).pivot_table("nrmse", "lead", "method")
    by_site, by_lead = ((1 - table[label] / table[reference]).dropna() for table in (sites, leads))
    percent = partial(formats.percent, digits=formats.digits_of(summary.loc[label]))
    interval = " (95% interval {} to {})".format(*map(percent, gain.interval)) if gain.interval else ""
    span = f", and by lead from {percent(by_lead.min())} to {percent(by_lead.max())}"
    told = (
        f"With the neighbours' mean{'' if local else ' and a shared model'}, {label} gains "
        f"{percent(gain.estimate)} over {reference}{interval}: at {(by_site > 0).sum()} of {len(sites)} sites"
        f"{span if len(by_lead) > 1 else ''}."
    )
    is_none = gain.estimate < _WORTHWHILE or (gain.interval is not None and gain.interval[0] <= 0)
    return [told + " That is no gain to speak of: these sites can do without --neighbours." * is_none]


def _disclosed(run: StoredRun) -> str:
    regions, fewest = load_regions(RunPaths(run.path)), run.config.features.fewest_neighbours
    sizes = [len(group) for region in regions for group in region.groups]
    low, high = min(sizes), max(sizes)
    groups = f"each of {len(sizes)} groups of {low}" + f" to {high}" * (high > low) if len(sizes) > 1 else f"all {low}"
    return (
        f"Disclosed to the server and the neighbours, for {groups} clients and every step: how many have a reading, "
        f"and where at least {fewest} do, the sum of their scaled readings. No epsilon covers that."
        + _TO_FORM_GROUPS[regions[0].formed_by]
    )
