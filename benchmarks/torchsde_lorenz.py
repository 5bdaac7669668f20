"""The model of `examples/latent_lorenz.py` in torchsde, from the `peers` extra."""

from collections.abc import Callable

import numpy as np
import torch
import torchsde
from torch import Tensor, nn

from latent_lorenz import LATENT, OBSERVATION_NOISE, TS, WIDTH

GAP = float(TS[1])


def _drift_net(inputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, WIDTH),
        nn.Softplus(),
        nn.Linear(WIDTH, WIDTH),
        nn.Softplus(),
        nn.Linear(WIDTH, LATENT),
    )


def _diffusion_net() -> nn.Module:
    return nn.Sequential(
        nn.Linear(1, WIDTH), nn.Softplus(), nn.Linear(WIDTH, 1), nn.Sigmoid()
    )


class LatentSDE(nn.Module):
    sde_type = "ito"
    noise_type = "diagonal"

    def __init__(self):
        super().__init__()
        self.encoder = nn.GRU(3, WIDTH)
        self.start = nn.Linear(WIDTH, 2 * LATENT)
        self.posterior_net = _drift_net(LATENT + WIDTH)
        self.prior_net = _drift_net(LATENT)
        self.diffusion_nets = nn.ModuleList(_diffusion_net() for _ in range(LATENT))
        self.decoder = nn.Linear(LATENT, 3)

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        following = min(round(float(t) / GAP) + 1, len(TS) - 1)
        return self.posterior_net(torch.cat([z, self.contexts[following]], dim=1))

    def h(self, t: Tensor, z: Tensor) -> Tensor:
        return self.prior_net(z)

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        pairs = zip(self.diffusion_nets, z.split(1, dim=1), strict=True)
        return torch.cat([net(x) for net, x in pairs], dim=1)

    def loss(self, batch: Tensor) -> Tensor:
        """Of series with the times on their first axis."""
        self.contexts = self.encoder(batch.flip(0))[0].flip(0).unbind()
        mean, log_scale = self.start(self.contexts[0]).chunk(2, dim=1)
        z0 = mean + log_scale.exp() * torch.randn_like(mean)
        kl_of_start = (mean**2 + (2 * log_scale).exp() - 1) / 2 - log_scale
        ts = torch.tensor(TS, dtype=batch.dtype)
        zs, kl = torchsde.sdeint(self, z0, ts, method="euler", dt=GAP, logqp=True)
        misfit = ((self.decoder(zs) - batch) / OBSERVATION_NOISE) ** 2 / 2
        return (kl_of_start.sum() + kl.sum() + misfit.sum()) / len(z0)


def iteration(series: np.ndarray) -> Callable[[], None]:
    """One step of the optimiser on these series."""
    batch = torch.tensor(series).transpose(0, 1)
    model = LatentSDE()
    optimiser = torch.optim.Adam(model.parameters(), 5e-3)

    def iterate() -> None:
        optimiser.zero_grad()
        model.loss(batch).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 100.0)
        optimiser.step()

    return iterate
