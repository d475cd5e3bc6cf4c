"""SCAFFOLD (Karimireddy et al., 2020): each step is corrected by how the site's gradients differ from everyone's."""

import torch

from fl_energy.training.algorithms.interface import Algorithm, ServerView, SiteView, Tensors, algorithm


@algorithm("scaffold")
class Scaffold(Algorithm):
    def on_round_start(self, site: SiteView) -> None:
        self.trained = {name: one for name, one in site.model.named_parameters() if one.requires_grad}
        self.total = {name: torch.zeros_like(one) for name, one in self.trained.items()}
        own = site.state.setdefault("control", {name: one.clone() for name, one in self.total.items()})
        self.correction = {name: site.received.get(name, 0) - own[name] for name in own}

    def on_before_step(self, site: SiteView) -> None:
        for name, parameter in self.trained.items():
            if parameter.grad is not None:
                self.total[name] += parameter.grad.cpu()
                parameter.grad += self.correction[name].to(parameter.device)

    def on_round_end(self, site: SiteView) -> Tensors:
        # The mean gradient is the paper's second option under SGD, and keeps its meaning under Adam.
        old, new = site.state["control"], {name: one / max(site.steps, 1) for name, one in self.total.items()}
        site.state["control"] = new
        return {name: new[name] - old[name] for name in new}

    def aggregate(self, server: ServerView) -> Tensors:
        for name, change in server.means.items():
            server.state[name] = server.state.get(name, 0) + server.share * change
        return server.state
