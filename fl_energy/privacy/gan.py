"""GAN-DP: a generator rewrites an update until a discriminator and an identifier both accept it.

The discriminator tells its output from real updates, and the identifier tells what it changed from Laplace noise.
All three work on short pieces of the update, so that their size does not grow with the model's.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from fl_energy.models.forecaster import seeded_torch
from fl_energy.models.networks.layers import dense_layers

_PIECE = 16
_HIDDEN = 32
_BATCH = 64
_RATE = 0.01
# A judge accepts once it is right no more often than this, and has had time to learn.
_ACCEPTED = 0.6
_WARM_UP_STEPS = 20


def perturb_as_published(update: np.ndarray, scale: float, steps: int, seed: int) -> np.ndarray:
    """The networks see the clean update, so nothing is guaranteed."""
    with seeded_torch(seed):
        real = _pieces(update / scale)
        generator = dense_layers(2 * _PIECE, [_HIDDEN], _PIECE, "relu")

        def generate(pieces: Tensor) -> Tensor:
            return pieces + generator(torch.cat([pieces, _laplace_like(pieces)], dim=1))

        def attempt(pieces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            made = generate(pieces)
            return made, made - pieces, torch.zeros(())

        _train(generator, attempt, real, steps)
        return scale * _joined(generate(real), len(update))


def denoise(noisy: np.ndarray, public: np.ndarray, scale: float, steps: int, seed: int) -> np.ndarray:
    """Learns on a `public` update under simulated noise, and only then sees `noisy`: it is post-processing."""
    with seeded_torch(seed):
        # Real updates are far smaller than the noise, so the generator and the discriminator work in their size.
        size = float(np.std(public)) or scale
        generator = dense_layers(_PIECE, [_HIDDEN], _PIECE, "relu")
        damping = size**2 / (size**2 + 2 * scale**2)

        def generate(pieces: Tensor) -> Tensor:
            """Starts from the best linear estimate."""
            return damping * pieces + damping**0.5 * generator(damping**0.5 * pieces)

        def attempt(pieces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            noised = pieces + scale / size * _laplace_like(pieces)
            made = generate(noised)
            return made, (noised - made) * size / scale, (made - pieces).square().mean()

        _train(generator, attempt, _pieces(public / size), steps)
        return size * _joined(generate(_pieces(noisy / size)), len(noisy))


def _train(
    generator: nn.Module, attempt: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]], real: Tensor, steps: int
) -> None:
    """`attempt` gives the generator's output, its change in units of the noise, and any loss of its own."""
    judges = nn.ModuleList(dense_layers(_PIECE, [_HIDDEN], 1, "relu") for _ in ("discriminator", "identifier"))
    making, judging = (torch.optim.Adam(part.parameters(), _RATE, fused=True) for part in (generator, judges))
    is_genuine = torch.cat([torch.ones(2, _BATCH), torch.zeros(2, _BATCH)], dim=1)
    for step in range(steps):
        pieces = real[torch.randint(len(real), (_BATCH,))]
        made, change, own_loss = attempt(pieces)
        shown = torch.cat([pieces, made]), torch.cat([_laplace_like(change), change])
        verdicts = torch.stack([judge(batch)[:, 0] for judge, batch in zip(judges, shown, strict=True)])
        if step >= _WARM_UP_STEPS and ((verdicts > 0) == is_genuine).float().mean(1).max() <= _ACCEPTED:
            return
        fooling = binary_cross_entropy_with_logits(verdicts[:, _BATCH:], is_genuine[:, :_BATCH])
        making.zero_grad()
        judging.zero_grad()
        (fooling + own_loss).backward(inputs=list(generator.parameters()), retain_graph=True)
        binary_cross_entropy_with_logits(verdicts, is_genuine).backward(inputs=list(judges.parameters()))
        making.step()
        judging.step()


def _laplace_like(values: Tensor) -> Tensor:
    return torch.empty_like(values).exponential_() - torch.empty_like(values).exponential_()


def _pieces(vector: np.ndarray) -> Tensor:
    return pad(torch.tensor(vector, dtype=torch.float32), (0, -len(vector) % _PIECE)).view(-1, _PIECE)


def _joined(pieces: Tensor, length: int) -> np.ndarray:
    return pieces.detach().flatten()[:length].numpy()
