"""A site's round under an algorithm's hooks."""

from collections.abc import Sequence

from fl_energy.storage import Arrays
from fl_energy.training.algorithms.calls import Calls
from fl_energy.training.algorithms.interface import SiteView
from fl_energy.training.networks.learner import Epoch
from fl_energy.training.networks.scheduling import carry_out, trained_in_turn


def play_at_site(calls: Calls, site: SiteView, epochs: Sequence[Epoch]) -> tuple[float, Arrays]:
    """Returns the loss, and what is to be sent beside the update. No other site has the model in between."""
    learner = epochs[0].learner

    def before_step(rate: float) -> None:
        site.learning_rate = rate
        calls.call("on_before_step", site)
        site.steps += 1

    site.learning_rate, learner.before_step = epochs[0].learning_rate, before_step
    learner.load_into_model()
    try:
        calls.seeded_call("on_round_start", site, site.name, site.round)
        learner.read_from_model()
        loss = carry_out(trained_in_turn(epochs))
        sent = calls.seeded_call("on_round_end", site, site.name, site.round)
        learner.read_from_model()
    finally:
        # A layer that was frozen is so for this site and round.
        for parameter in learner.model.ordered.values():
            parameter.requires_grad_()
    return loss, calls.arrays_from(sent, "what on_round_end returns")
