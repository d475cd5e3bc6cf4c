"""SCAFFOLD as a plug-in, with the paper's second way to find a site's control. It needs `training.optimizer: sgd`."""

from typing import Any

import torch

import fl_energy


@fl_energy.algorithm("my-scaffold")
class Scaffold(fl_energy.Algorithm):
    def on_round_start(self, site: Any) -> None:
        self.start = {name: one.detach().clone() for name, one in site.model.named_parameters()}
        own = site.state.setdefault("control", {name: torch.zeros_like(one) for name, one in self.start.items()})
        self.correction = {name: site.received.get(name, 0) - own[name] for name in own}

    def on_before_step(self, site: Any) -> None:
        for name, parameter in site.model.named_parameters():
            parameter.grad += self.correction[name]

    def on_round_end(self, site: Any) -> dict:
        old, path = site.state["control"], site.steps * site.learning_rate
        new = {
            name: (self.start[name] - one.detach()) / path - self.correction[name]
            for name, one in site.model.named_parameters()
        }
        site.state["control"] = new
        site.log("control_norm", torch.cat([one.flatten() for one in new.values()]).norm())
        return {name: new[name] - old[name] for name in new}

    def aggregate(self, server: Any) -> dict:
        for name, change in server.means.items():
            server.state[name] = server.state.get(name, 0) + server.share * change
        return server.state
