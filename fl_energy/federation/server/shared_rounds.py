"""Which methods of a run would play the very same rounds of FedAvg."""

from typing import Any

from fl_energy.config.experiment import Method
from fl_energy.models.networks.network import same_arrays
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import load_weights

# Nothing here has a say in those rounds.
_OWN: dict[str, Any] = {"label": True, "scheme": True, "federation": {"finetune_epochs", "finetune_rate_factor"}}


def sharing_rounds(methods: list[Method], before: RunPaths | None = None) -> list[Method]:
    """Each names the first that plays its rounds. In an update, `before` has the models that they go on from."""
    marked: list[Method] = []
    for method in methods:
        first = next((one.label for one in marked if _same_rounds(one, method, before)), None)
        marked.append(method.but(rounds_of=first) if first else method)
    return marked


def _same_rounds(one: Method, other: Method, before: RunPaths | None) -> bool:
    # Each cluster starts to fine-tune in a round of its own.
    if not {one.scheme, other.scheme} <= {"fedavg", "finetune"} or one.clustering.by:
        return False
    if one.model_dump(exclude=_OWN) != other.model_dump(exclude=_OWN):
        return False
    if before is None:
        return True
    files = before.shared_model(one.label), before.shared_model(other.label)
    return all(file.exists() for file in files) and same_arrays(*map(load_weights, files))
