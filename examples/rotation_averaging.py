"""Recover the orientations of cameras from noisy relative rotations between some pairs."""

import torch

from torchrtr import RTR, ManifoldParameter, SpecialOrthogonal, sum_of_squares

torch.manual_seed(0)
n, rotations = 50, SpecialOrthogonal()
truth = rotations.random(n, 3, 3, dtype=torch.float64)
i, j = (torch.rand(n, n) < 0.3).triu(1).nonzero().T
exact = truth[i].mT @ truth[j]
measured = rotations.exp(exact, 0.05 * rotations.project_tangent(exact, torch.randn_like(exact)))

x = ManifoldParameter(rotations.random(n, 3, 3, dtype=torch.float64), rotations)
print(RTR([x]).minimize(lambda: sum_of_squares(lambda a, b: a.mT @ b - measured, (x, i), (x, j))))


def degrees(first, second):
    return (rotations.dist(first, second) / 2**0.5).mean().rad2deg()


# Turning all cameras together changes no measurement, so align them before comparing.
aligned = rotations.project((truth @ x.mT).sum(0)) @ x
print(f"mean error of a measurement, in degrees: {degrees(measured, exact):.2f}")
print(f"mean error of a camera, in degrees: {degrees(aligned, truth):.2f}")
