"""Recover an orthogonal dictionary from sparse mixtures of its atoms, with a smoothed ℓ₁ cost."""

import torch

from torchrtr import ARC, ManifoldParameter, Stiefel

torch.manual_seed(0)
n, samples = 12, 2000
dictionary = Stiefel().random(n, n, dtype=torch.float64)
codes = torch.randn(n, samples, dtype=torch.float64) * (torch.rand(n, samples) < 0.2)
observations = dictionary @ codes

atoms = ManifoldParameter(torch.randn(n, n, dtype=torch.float64), Stiefel())
print(ARC([atoms]).minimize(lambda: ((atoms.T @ observations).square() + 1e-3).sqrt().mean()))
# The atoms come back in any order, and with either sign.
print(f"worst match of an atom: {(atoms.T @ dictionary).abs().amax(0).min():.6f}")
