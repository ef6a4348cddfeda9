"""Recover phases from noisy measurements of their differences, and prove the estimate optimal."""

import torch

from torchrtr import RTR, ComplexCircle, ManifoldParameter

torch.manual_seed(0)
n, circle = 200, ComplexCircle()
truth = circle.random(n, dtype=torch.complex128)
noise = torch.randn(n, n, dtype=torch.complex128).triu(1)
measurements = truth.outer(truth.conj()) + 2 * (noise + noise.mH)

z = ManifoldParameter(circle.random(n, dtype=torch.complex128), circle)
print(RTR([z]).minimize(lambda: -(z.conj() @ measurements @ z).real))
print(f"correlation with the truth: {(z.conj() @ truth).abs() / n:.4f}")

# If this dual matrix is positive semidefinite, no other phases fit better.
dual = torch.diag((z.conj() * (measurements @ z)).real) - measurements
print(f"smallest dual eigenvalue: {torch.linalg.eigvalsh(dual)[0]:.1e}")
