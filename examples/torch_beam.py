"""Train a PyTorch module to aim an energy beam, through the exact solver.

    python examples/torch_beam.py [--epochs 5] [--workers 2]

The module mixes the users' channels into one beam. The loss is minus the max-min rate that the
best time allocation reaches with that beam, so no labels are needed. The last line is the
certified optimum over all beams, which the solver finds itself when it is given the vectors.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, default_collate

import wpcn_jax.torch

USERS, ANTENNAS, BATCH = 4, 8, 64
POWERS = {"p_avg": 0.1, "p_peak": 0.2, "noise": 1e-13, "efficiency": 0.5}


class Channels(Dataset):
    """Users at 3 to 10 m under Rayleigh fading, with one seed for each draw."""

    def __init__(self, seeds: range) -> None:
        self.seeds = seeds

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        rng = torch.Generator().manual_seed(self.seeds[index])
        path_gain = 1e-3 / (3 + 7 * torch.rand(USERS, 1, generator=rng)) ** 2
        fading = torch.randn(USERS, ANTENNAS + 1, dtype=torch.cfloat, generator=rng)
        h = path_gain.sqrt() * fading
        return h[:, 1:], h[:, 0].abs() ** 2


class Beam(nn.Module):
    """Gives each user a share of the beam, by how its two links compare with the others'."""

    def __init__(self) -> None:
        super().__init__()
        self.score = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, h: Tensor, uplink: Tensor) -> Tensor:
        size = h.norm(dim=-1)
        levels = torch.stack([size**2, uplink], dim=-1).log()
        shares = self.score(levels - levels.mean(-2, keepdim=True)).softmax(-2)
        beam = (shares * h / size[..., None]).sum(-2)
        return beam / beam.norm(dim=-1, keepdim=True)


def optimal_rate(**channels: Tensor | float) -> Tensor:
    best = wpcn_jax.torch.solve(**channels, **POWERS, protocol="hd", objective="max-min")
    return best.value[best.ok].mean()


def mean_rate(module: Beam, h: Tensor, uplink: Tensor) -> Tensor:
    downlink = (h.conj() * module(h, uplink)[:, None]).sum(-1).abs() ** 2
    return optimal_rate(downlink=downlink, uplink=uplink)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--epochs", type=int, default=5, help="passes over the training draws")
    parser.add_argument("--workers", type=int, default=2, help="processes that make draws, from 1")
    args = parser.parse_args()

    torch.manual_seed(0)
    module = Beam()
    optimizer = torch.optim.Adam(module.parameters(), lr=1e-2)
    unseen = default_collate(list(Channels(range(512))))
    loader = DataLoader(
        Channels(range(512, 2560)),
        BATCH,
        shuffle=True,
        num_workers=args.workers,
        multiprocessing_context="spawn",  # A fork is not safe once JAX has started its threads.
        persistent_workers=True,  # Spawning is slow, so it is done once.
    )

    def report(name: str) -> None:
        with torch.no_grad():
            print(f"{name:10} {mean_rate(module, *unseen):.3f} bit/s/Hz on unseen draws")

    report("untrained")
    for epoch in range(1, args.epochs + 1):
        for h, uplink in loader:
            optimizer.zero_grad()
            (-mean_rate(module, h, uplink)).backward()
            optimizer.step()
        report(f"epoch {epoch}")
    h, uplink = unseen
    best = optimal_rate(antennas=h, downlink=1.0, uplink=uplink)
    print(f"{'optimum':10} {best:.3f} bit/s/Hz on unseen draws")


if __name__ == "__main__":
    main()
