"""Membership inference (Nasr et al., 2019): which of these windows did the site train on?"""

from statistics import fmean

import numpy as np
import torch

from fl_energy.attacks.findings import Finding, margin_of
from fl_energy.attacks.resending import Chosen, Replay, Seen
from fl_energy.attacks.truth import minutes_in, readings_in
from fl_energy.data.windows.windows import Windows
from fl_energy.storage import Arrays
from fl_energy.training.task import Task


def infer_membership(
    replay: Replay, members: Chosen, seen: dict[str, Seen], reference: dict[str, Seen], usual_day: np.ndarray
) -> Finding:
    """The area under the ROC curve. `members` are a random half of each site's training windows.

    A window is suspect as far as the client's messages lower its loss. Some windows gain from any training, so the
    attacker takes off what they gain in a `reference`: messages that it has made itself, from all the windows.
    """
    # scikit-learn takes a second to import.
    from sklearn.metrics import roc_auc_score

    areas, by_usual_day, variances = [], [], []
    for name, site in replay.sites.items():
        windows, client = site.train, replay.client_of[name]
        is_member = np.isin(windows.origins, members[name].origins)
        suspicion = _gain(replay.task, seen[client], windows) - _gain(replay.task, reference[client], windows)
        areas.append(roc_auc_score(is_member, np.nan_to_num(suspicion)))
        unusual = np.nanmean((readings_in(windows) - usual_day[minutes_in(site, windows)]) ** 2, axis=1)
        by_usual_day.append(roc_auc_score(is_member, -unusual))
        # That of Mann and Whitney's statistic.
        variances.append((len(windows) + 1) / (12 * is_member.sum() * (~is_member).sum()))
    margin = margin_of((fmean(variances) / len(areas)) ** 0.5)
    return Finding("membership", fmean(areas), 0.5, fmean(by_usual_day), margin)


def _gain(task: Task, seen: Seen, windows: Windows) -> np.ndarray:
    losses = [_losses(task, weights, windows) for weights in seen.models]
    return np.asarray(_losses(task, seen.without, windows) - np.mean(losses, axis=0))


def _losses(task: Task, weights: Arrays, windows: Windows) -> np.ndarray:
    model = task.scratch_model().load_weights(weights)
    each = model.loss.each(torch.from_numpy(model.predict(windows)), torch.from_numpy(windows.targets(slice(None))))
    return each.double().nanmean(dim=1).numpy()
