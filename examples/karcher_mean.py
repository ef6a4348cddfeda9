"""The Karcher mean of positive definite matrices: the point with the least squared distances."""

import torch

from torchrtr import RTR, ManifoldParameter, SymmetricPositiveDefinite

torch.manual_seed(0)
spd = SymmetricPositiveDefinite()
truth = spd.random(8, 8, dtype=torch.float64)

# Points whose tangent vectors at `truth` add up to zero have exactly that mean.
offsets = spd.project_tangent(truth, torch.randn(20, 8, 8, dtype=torch.float64)) / 4
matrices = spd.exp(truth, offsets - offsets.mean(0))

mean = ManifoldParameter(torch.eye(8, dtype=torch.float64), spd)
print(RTR([mean]).minimize(lambda: spd.squared_dist(mean, matrices).mean()))
print(f"distance from the truth: {spd.dist(mean, truth):.1e}")
print(f"the same for the arithmetic mean: {spd.dist(matrices.mean(0), truth):.1e}")
