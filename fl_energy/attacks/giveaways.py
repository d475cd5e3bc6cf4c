"""What can be read from shared trees and synthetic windows, without a guess at any window."""

import numpy as np

from fl_energy.attacks import truth
from fl_energy.attacks.findings import Example, Finding, correlations, median_case
from fl_energy.attacks.resending import Chosen, Replay, Seen

_PROBES = 2000
# Each must stand out against at least two others.
FEWEST_CLIENTS = 3


def read_routines(replay: Replay, seen: dict[str, Seen], usual_day: np.ndarray) -> Finding:
    """A site's mean day. Where its trees raise the forecasts of other sites' windows, it uses more than is usual."""
    sites = {replay.client_of[name]: (name, site) for name, site in replay.sites.items()}
    minutes = truth.routine_of(next(iter(replay.sites.values()))).index.to_numpy()
    true = np.array([truth.at_every_minute(truth.routine_of(site))[minutes] for _, site in sites.values()])
    effects = np.array([_effect_by_minute(replay, client, seen[client])[minutes] for client in sites])
    effects -= effects.mean(axis=0)
    usual = usual_day[minutes]
    # The attacker knows how far sites differ from the usual day, and not in which way.
    rebuilt = usual + effects * (true - usual).std(axis=1).mean() / max(effects.std(axis=1).mean(), 1e-9)
    rebuilt += (usual.mean() - rebuilt.mean(axis=1))[:, None]
    likeness = correlations(true, rebuilt)
    scores, at = likeness.diagonal(), median_case(likeness.diagonal())
    chance = (likeness.sum(axis=1) - scores) / (len(scores) - 1)
    example = Example([*sites.values()][at][0], minutes / 60, true[at], rebuilt[at], usual)
    return Finding.of_cases("routine", scores, chance, correlations(true, usual[None])[:, 0], example)


def _effect_by_minute(replay: Replay, client: str, seen: Seen) -> np.ndarray:
    others = [site for name, site in replay.sites.items() if replay.client_of[name] != client]
    probes = [site.validation.sample(max(_PROBES // len(others), 1), 0) for site in others]
    models = [replay.task.new_model().load_weights(weights) for weights in (seen.models[0], seen.without)]
    changes = [np.subtract(*(model.predict(windows)[..., 0] for model in models)) for windows in probes]
    minutes = [truth.minutes_in(site, one)[:, one.window :] for site, one in zip(others, probes, strict=True)]
    return truth.at_every_minute(truth.by_time_of_day(np.concatenate(changes), np.concatenate(minutes)))


def find_copies(replay: Replay, members: Chosen, seen: dict[str, Seen], usual_day: np.ndarray) -> Finding:
    """How like each synthetic window is to the nearest that the site trained on. Chance is the nearest of the rest."""
    # A synthetic window's leads are a model's forecasts, and no readings.
    stretch = slice(replay.task.shape.window)
    cases: list[tuple[float, float, float, Example]] = []
    for name, site in replay.sites.items():
        windows, blocks = site.train, seen[replay.client_of[name]].blocks
        assert blocks is not None
        true, made = truth.readings_in(windows)[:, stretch], blocks[:, stretch, 0].astype(float)
        usual = usual_day[truth.minutes_in(site, windows)][:, stretch]
        steps, is_member = truth.steps_of(site, windows)[:, stretch], np.isin(windows.origins, members[name].origins)
        for rebuilt, likeness in zip(made, correlations(made, true), strict=True):
            at = int(np.where(is_member, likeness, -np.inf).argmax())
            example = Example(name, truth.hours_in(site, steps[at]), true[at], rebuilt, usual[at])
            by_usual_day = correlations(usual[[at]], true[is_member]).max()
            cases.append((likeness[at], likeness[~is_member].max(), by_usual_day, example))
    scores, chance, by_usual_days = np.array([case[:3] for case in cases]).T
    return Finding.of_cases("copies", scores, chance, by_usual_days, cases[median_case(scores)][3])
