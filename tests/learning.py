from fl_energy.training.networks.learner import Epoch, Learner
from fl_energy.training.networks.scheduling import carry_out, trained


def train_for(model, windows, epochs, seed=0, **proximal):
    """Train the model's own weights through the numbered epochs, and return their losses."""
    learner = Learner(model, windows, model.vector(), **proximal)
    losses = [carry_out(trained(Epoch(learner, number, seed + number))) for number in epochs]
    model.load_vector(learner.weights)
    return losses
