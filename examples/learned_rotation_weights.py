"""A network learns which matches to trust, by gradients through a robust rotation fit.

Most of the matches between two point clouds are wrong. The only supervision is the true rotation.
The baseline is the same robust fit with equal weights.
"""

import argparse

import torch
from torch import nn

from torchrtr import SpecialOrthogonal, minimize_batch

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--steps", type=int, default=150)
arguments = parser.parse_args()
torch.manual_seed(0)
rotations = SpecialOrthogonal()


def clouds(count, points=24, wrong=0.6):
    truth, source = rotations.random(count, 3, 3), torch.randn(count, points, 3)
    target = source @ truth.mT + 0.03 * torch.randn_like(source)
    is_wrong = torch.rand(count, points, 1) < wrong
    return source, torch.where(is_wrong, torch.randn_like(source), target), truth


class Weights(nn.Module):
    """Scores each match by how it distorts lengths, which a rotation would keep."""

    def __init__(self):
        super().__init__()
        self.pairs = nn.Sequential(nn.Linear(1, 8), nn.Tanh())
        self.score = nn.Sequential(nn.Linear(9, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, source, target):
        between = (torch.cdist(source, source) - torch.cdist(target, target)).abs()
        own = (source.norm(dim=-1) - target.norm(dim=-1)).abs()
        features = torch.cat([self.pairs(between[..., None]).mean(-2), own[..., None]], dim=-1)
        return self.score(features).squeeze(-1).softmax(-1)


def cauchy_loss(rotation, source, target, weights):
    return weights @ (source @ rotation.T - target).square().sum(-1).log1p()


def fit(source, target, weights):
    # Least squares gives a start in the right valley.
    starts = rotations.project(((weights[..., None] * target).mT @ source).detach())
    return minimize_batch(cauchy_loss, starts, rotations, args=(source, target, weights))


network = Weights()
optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
for _ in range(arguments.steps):
    source, target, truth = clouds(32)
    found = fit(source, target, network(source, target))
    optimizer.zero_grad()
    (found.point - truth)[found.converged].norm(dim=(1, 2)).mean().backward()
    optimizer.step()

source, target, truth = clouds(1000)
with torch.no_grad():
    choices = {"equal": torch.full((1000, 24), 1 / 24), "learned": network(source, target)}
    for name, weights in choices.items():
        angles = rotations.dist(fit(source, target, weights).point, truth) / 2**0.5
        print(f"median error in degrees, {name} weights: {angles.median().rad2deg():.2f}")
