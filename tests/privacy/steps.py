"""Made-up changes through the steps of the aggregation chain."""

from types import SimpleNamespace

from fl_energy.config.experiment import Method
from fl_energy.federation.aggregation.steps import RoundState, steps_of


def through_steps(changes, privacy, bound, multiplier, asked=None, quorum=None, number=1, noise=None):
    """Each client's term, the mean, and the next bound. With a `quorum`, clients add shares of the noise."""
    method = Method(label="m", model="ffnn", privacy=privacy.but(noise=1.0), federation={"secure": bool(quorum)})
    task = SimpleNamespace(method=method, seed=0, stream=lambda number: (number,))
    request, terms = SimpleNamespace(task=task, round=number, clip=bound, noise=multiplier), []
    for client, change in enumerate(changes):
        this = RoundState(request, (str(client),), quorum=quorum or 1)
        for step in steps_of(method):
            change = step.on_change(change, this)
        terms.append(change)
    this, total = RoundState(request, ("server",), asked=asked or len(changes)), sum(terms)
    if noise:
        this.noise = noise
    for step in reversed(steps_of(method)):
        total = step.on_sum(total, this)
    return terms, total / this.asked, this.next_clip
