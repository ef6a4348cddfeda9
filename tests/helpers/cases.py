"""Every manifold, in the shapes that the contract tests run over."""

import math
from dataclasses import dataclass, replace

import pytest
import torch

import torchrtr as rt

from helpers.problems import randn, symmetric


@dataclass(frozen=True)
class Case:
    manifold: rt.Manifold
    shape: tuple
    dimension: int  # Counted by hand.
    complex: bool = False
    invariant: bool = False  # The cost may depend on XXᴴ only, or on LRᴴ.
    source: rt.Manifold | None = None  # Where the points are drawn, if that is only a part.

    def __str__(self):
        name = type(self.manifold).__name__
        return f"{name}-{'x'.join(map(str, self.shape))}{'-complex' * self.complex}"

    def dtype(self, real=torch.float64):
        return real.to_complex() if self.complex else real

    def point(self, seed=0, real=torch.float64):
        generator = torch.Generator().manual_seed(seed)
        return (self.source or self.manifold).random(
            *self.shape, dtype=self.dtype(real), device="cpu", generator=generator
        )

    def tangent(self, x, seed=1):
        """A tangent vector of length 1."""
        noise = randn(*self.shape, seed=seed, dtype=x.dtype).to(x.device)
        u = self.manifold.project_tangent(x, noise)
        return u / self.norm(x, u)

    def norm(self, x, u):
        return self.manifold.inner(x, u, u).sum().sqrt()

    def features(self, x):
        """What identifies the point."""
        if not self.invariant:
            return x
        if isinstance(self.manifold, rt.FactoredFixedRank):
            left, right = self.manifold.factors(x)
            return left @ right.mH
        return x @ x.mH if x.shape[-2] >= x.shape[-1] else x.mH @ x

    def cost(self, x):
        """A smooth cost without structure."""
        features = self.features(x)
        weights = randn(*features.shape, seed=5, dtype=self.dtype()).to(x)
        entries = (weights.conj() * features).real
        return entries.sum() + entries.sin().sum() ** 2 / 4 + (entries**3).sum() / 10


def egg_cut_by_a_plane(x):
    return torch.stack([(x**2).sum() + (x**4).sum() + x[0] - 3, x[1] + x[2]])


def orthonormality(x):
    return x.mH @ x - torch.eye(x.shape[1], device=x.device)


class Frames(rt.Manifold):
    def project(self, x):
        left, _, right = torch.linalg.svd(x, full_matrices=False)
        return left @ right

    def project_tangent(self, x, u):
        return u - x @ (x.mH @ u + u.mH @ x) / 2


CASES = [
    Case(rt.Euclidean(), (3, 2), 6),
    Case(rt.Euclidean(), (3,), 6, complex=True),
    Case(rt.Sphere(), (5,), 4),
    Case(rt.Sphere(dim=0), (4, 3), 9),
    Case(rt.Sphere(), (2, 3), 10, complex=True),
    Case(rt.Oblique(), (2, 4, 3), 16),
    Case(rt.Oblique(), (4, 2), 12, complex=True),
    Case(rt.Stiefel(), (5, 3), 9),
    Case(rt.Stiefel(), (2, 2, 4), 10),
    Case(rt.Stiefel(), (4, 2), 12, complex=True),
    Case(rt.Stiefel(), (2, 3), 8, complex=True),
    Case(rt.Stiefel(), (3, 3), 9, complex=True),
    Case(rt.Grassmann(), (5, 2), 6, invariant=True),
    Case(rt.Grassmann(), (2, 3, 5), 12, invariant=True),
    Case(rt.Grassmann(), (4, 2), 8, complex=True, invariant=True),
    Case(rt.SpecialOrthogonal(), (4, 4), 6),
    Case(rt.SpecialOrthogonal(), (2, 3, 3), 6),
    Case(rt.SymmetricPositiveDefinite(), (4, 4), 10),
    Case(rt.SymmetricPositiveDefinite(), (2, 3, 3), 12),
    Case(rt.SymmetricPositiveDefinite(), (3, 3), 9, complex=True),
    Case(rt.ComplexCircle(), (2, 3), 6, complex=True),
    Case(rt.Simplex(), (2, 4), 6),
    Case(rt.Positive(), (2, 2), 4),
    Case(rt.Symmetric(), (2, 3, 3), 12),
    Case(rt.SkewSymmetric(), (4, 4), 6),
    Case(rt.SkewSymmetric(), (2, 2), 4, complex=True),
    Case(rt.DoublyStochastic(), (2, 3, 3), 8),
    Case(rt.DoublyStochastic(), (5, 5), 16),
    Case(rt.PoincareBall(), (3,), 3),
    Case(rt.PoincareBall(c=0.3), (2, 3), 6),
    Case(rt.Hyperboloid(), (4,), 3),
    Case(rt.Hyperboloid(c=2.5), (2, 3), 4),
    Case(rt.GeneralizedStiefel(symmetric([0.5, 1, 2, 3])[0]), (2, 4, 2), 10),
    Case(rt.GeneralizedStiefel(torch.tensor([[2, 1j], [-1j, 1]])), (2, 2), 4, complex=True),
    Case(rt.GeneralizedGrassmann(symmetric([0.5, 1, 2, 3])[0]), (2, 4, 2), 8, invariant=True),
    Case(rt.GeneralizedGrassmann(symmetric([1, 2, 3])[0]), (3, 1), 4, complex=True, invariant=True),
    Case(rt.AffineSubspace(randn(2, 5), randn(2)), (3, 5), 9),
    Case(rt.AffineSubspace(torch.ones(2, 3), torch.ones(2, 2)), (3, 2), 8, complex=True),
    Case(rt.FactoredFixedRank(4), (2, 7, 2), 20, invariant=True),
    Case(rt.FactoredFixedRank(3), (6, 2), 16, complex=True, invariant=True),
    Case(rt.SpecialEuclidean(), (2, 4, 4), 12),
    Case(rt.FixedRank(2), (2, 4, 3), 20),
    Case(rt.FixedRank(1), (3, 3), 10, complex=True),
    Case(rt.FixedRank(1), (21, 20), 40),
    Case(rt.PSDFixedRank(), (2, 5, 2), 18, invariant=True),
    Case(rt.PSDFixedRank(), (4, 2), 12, complex=True, invariant=True),
    Case(rt.LevelSet(egg_cut_by_a_plane), (5,), 3),
    Case(rt.LevelSet(orthonormality), (3, 2), 8, complex=True),
    Case(rt.Box(-2, 3), (4,), 4),
    Case(rt.Box([0, -math.inf, 0.5, -math.inf], [math.inf, 2, 0.5, math.inf]), (2, 4), 6),
    Case(rt.Box(-2 - randn(4, 3).abs(), 2), (4, 3), 12),
]
ONE_OF_EACH = list({type(case.manifold): case for case in reversed(CASES)}.values())


def having(method):
    """The cases whose manifold has a closed form for this method."""
    base = getattr(rt.Manifold, method)
    return [with_room(case) for case in CASES if getattr(type(case.manifold), method) is not base]


def with_room(case):
    """The geodesics of a Box end at its walls, so those are moved out of reach of the points."""
    if not isinstance(box := case.manifold, rt.Box):
        return case
    room = 4 * (box.lower < box.upper)
    return replace(case, manifold=rt.Box(box.lower - room, box.upper + room), source=box)


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=str)


every_case = over(CASES)
every_retraction = pytest.mark.parametrize(
    ("case", "name"),
    [(case, retraction.name) for case in CASES for retraction in case.manifold.named_retractions()],
    ids=str,
)
both_precisions = pytest.mark.parametrize("real", [torch.float64, torch.float32], ids=["64", "32"])
