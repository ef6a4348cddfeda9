"""A leading direction that a few gross outliers do not capture, as they do that of plain PCA."""

import torch

from torchrtr import sdp

torch.manual_seed(0)
data = torch.randn(400, 10, dtype=torch.float64)
data[:, 0] *= 5  # The true direction is the first axis.
data[:4, 1] += 80

robust = sdp.robust_pca(data - data.median(0).values)
plain = torch.linalg.svd(data - data.mean(0), full_matrices=False).Vh[0]
print(f"degrees off, plain PCA: {plain[0].abs().acos().rad2deg():.1f}")
print(f"degrees off, robust PCA: {robust.components[0, 0].abs().acos().rad2deg():.1f}")
print(f"share of the bound: {robust.values[0] / robust.bounds[0]:.4f}")
