"""Recover a low-rank matrix from a quarter of its entries."""

import torch

from torchrtr import RTR, FixedRank, ManifoldParameter

torch.manual_seed(0)
rows, columns, rank = 120, 100, 3
truth = torch.randn(rows, rank, dtype=torch.float64) @ torch.randn(
    rank, columns, dtype=torch.float64
)
seen = torch.rand(rows, columns) < 0.25

# Projecting the seen entries, scaled up for those missing, is the usual spectral start.
x = ManifoldParameter(4 * truth * seen, FixedRank(rank))
print(RTR([x]).minimize(lambda: (x - truth)[seen].square().sum()))
print(f"relative error: {(x - truth).norm() / truth.norm():.1e}")
