"""Recover signs from noisy measurements of their pairwise products.

With Gaussian noise below √(n / (2 log n)), the relaxation is tight and recovery is exact.
"""

import math

import torch

from torchrtr import sdp

torch.manual_seed(0)
n = 300
signs = torch.randn(n).sign()
noise = torch.randn(n, n).triu(1)
measurements = signs.outer(signs) + 0.7 * math.sqrt(n / (2 * math.log(n))) * (noise + noise.T)

found = sdp.synchronize(measurements)
print(
    "share of measurements with the wrong sign: "
    f"{(measurements * signs.outer(signs) < 0).float().mean():.2f}"
)
print(f"wrong signs: {(found.assignment != signs * signs[0]).sum()}")
print(f"distance from the bound: {1 - found.value / found.relaxation.bound:.1e}")
