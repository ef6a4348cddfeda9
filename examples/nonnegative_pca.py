"""The nonnegative direction of most variance: an inequality on top of the sphere.

A sparse, nonnegative signal is hidden in noise that plain PCA cannot see through (Montanari and
Richard, "Non-negative principal component analysis", 2016).
"""

import torch

from torchrtr import RTR, AugmentedLagrangian, ManifoldParameter, Sphere

torch.manual_seed(0)
n, samples = 100, 100
signal = Sphere().project((torch.arange(n) < 10).double())
data = 1.2 * torch.randn(samples, 1).double() * signal + torch.randn(samples, n).double()
covariance = data.T @ data / samples

x = ManifoldParameter(torch.ones(n, dtype=torch.float64), Sphere())
result = AugmentedLagrangian(RTR([x]), inequality=lambda: -x).minimize(lambda: -x @ covariance @ x)

print(result)
print(f"violation: {result.violation:.1e}")
print(f"overlap with the signal: {x @ signal:.3f}")
print(
    f"overlap of plain PCA: {abs(torch.linalg.eigh(covariance).eigenvectors[:, -1] @ signal):.3f}"
)
