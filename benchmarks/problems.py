"""Closures for both libraries: one torch cost, and for most its derivatives written by hand."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from pymanopt import manifolds as peer

import torchrtr as rt


@dataclass
class Problem:
    name: str
    cost: Callable
    parts: list  # For each parameter: our manifold, Pymanopt's, and the shape.
    gradient: Callable
    hessian: Callable

    def start(self):
        return [manifold.random(shape, dtype=torch.float64) for manifold, _, shape in self.parts]


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def covariance(n):
    """Of data with a power-law spectrum."""
    data = randn(2 * n, n) / torch.arange(1, n + 1) ** 0.25 @ torch.linalg.qr(randn(n, n)).Q
    return data.T @ data / (2 * n)


def rayleigh(n=101):
    a = randn(n, n)
    a = (a + a.T) / n**0.5
    m = a.numpy()
    parts = [(rt.Sphere(), peer.Sphere(n), (n,))]
    return Problem(
        "Sphere, eigenvector",
        lambda x: x @ a @ x,
        parts,
        lambda x: 2 * m @ x,
        lambda x, u: 2 * (m @ u),
    )


def brockett(n=200, p=5):
    a, weights = covariance(n), torch.arange(p, 0, -1, dtype=torch.float64)
    m, w = a.numpy(), -2 * weights.numpy()
    parts = [(rt.Stiefel(), peer.Stiefel(n, p), (n, p))]
    return Problem(
        "Stiefel, ordered eigenvectors",
        lambda x: -(x * (a @ x) * weights).sum(),
        parts,
        lambda x: m @ x * w,
        lambda x, u: m @ u * w,
    )


def pca(n=1000, p=10):
    a = covariance(n)
    m = -2 * a.numpy()
    parts = [(rt.Grassmann(), peer.Grassmann(n, p), (n, p))]
    return Problem(
        "Grassmann, PCA", lambda x: -(x * (a @ x)).sum(), parts, lambda x: m @ x, lambda x, u: m @ u
    )


def scatter(n=40, samples=400):
    """The inverse scatter matrix of Student's t distribution, by maximum likelihood."""
    data = (
        randn(samples, n)
        @ torch.linalg.cholesky(covariance(n)).T
        / randn(samples, 3).square().mean(1, keepdim=True).sqrt()
    )
    d, weight = data.numpy(), (n + 3) / samples

    def cost(x):
        return weight * ((data @ x * data).sum(1) + 3).log().sum() - x.logdet()

    def gradient(x):
        return weight * (d.T / ((d @ x * d).sum(1) + 3)) @ d - np.linalg.inv(x)

    def hessian(x, u):
        inverse, change = np.linalg.inv(x), (d @ u * d).sum(1) / ((d @ x * d).sum(1) + 3) ** 2
        return inverse @ u @ inverse - weight * (d.T * change) @ d

    parts = [(rt.SymmetricPositiveDefinite(), peer.SymmetricPositiveDefinite(n), (n, n))]
    return Problem("SPD, robust scatter", cost, parts, gradient, hessian)


def rotation_averaging(n=200):
    truth = rt.SpecialOrthogonal().random(n, 3, 3, dtype=torch.float64)
    i, j = (torch.rand(n, n) < 0.15).triu(1).nonzero().T
    measured = truth[i].mT @ truth[j] + 0.1 * randn(len(i), 3, 3)
    blocks = np.zeros((n, n, 3, 3))
    blocks[i, j], blocks[j, i] = -measured, -measured.mT
    m = blocks.transpose(0, 2, 1, 3).reshape(3 * n, 3 * n)

    def linear(x):
        return (x.transpose(1, 0, 2).reshape(3, -1) @ m).reshape(3, n, 3).transpose(1, 0, 2)

    parts = [(rt.SpecialOrthogonal(), peer.SpecialOrthogonalGroup(3, k=n), (n, 3, 3))]
    return Problem(
        "Rotations, averaging",
        lambda x: -(x[i] @ measured * x[j]).sum(),
        parts,
        linear,
        lambda x, u: linear(u),
    )


def completion(m=300, n=200, rank=5):
    """A matrix with missing entries, as a subspace times free coefficients, plus a unit offset."""
    truth = randn(m, rank) @ randn(rank, n) / m**0.5 + 0.01 * randn(m, n)
    seen = (torch.rand(m, n) < 0.5).double()
    t, s = truth.numpy(), seen.numpy()

    def cost(basis, coefficients, offset):
        return (seen * (basis @ coefficients + offset - truth).square()).sum() / 2

    def gradient(basis, coefficients, offset):
        residual = s * (basis @ coefficients + offset - t)
        return residual @ coefficients.T, basis.T @ residual, residual.sum(0)

    def hessian(basis, coefficients, offset, u, v, w):
        residual = s * (basis @ coefficients + offset - t)
        change = s * (u @ coefficients + basis @ v + w)
        return (
            change @ coefficients.T + residual @ v.T,
            basis.T @ change + u.T @ residual,
            change.sum(0),
        )

    truth += rt.Sphere().random(n, dtype=torch.float64)
    parts = [
        (rt.Stiefel(), peer.Stiefel(m, rank), (m, rank)),
        (rt.Euclidean(), peer.Euclidean(rank, n), (rank, n)),
        (rt.Sphere(), peer.Sphere(n), (n,)),
    ]
    return Problem("Stiefel × flat × Sphere, completion", cost, parts, gradient, hessian)


def condensate(n=100_000):
    """The ground state of a repulsive Bose gas on a ring with a random potential."""
    potential = 4 * torch.rand(n, dtype=torch.float64)
    v = potential.numpy()

    def cost(x):
        density = x.square()
        return (potential * density + 2 * n * density.square()).sum() + (
            x - x.roll(1)
        ).square().sum()

    def linear(u):
        return (2 * v + 4) * u - 2 * (np.roll(u, 1) + np.roll(u, -1))

    problem = Problem(
        "Sphere, ground state",
        cost,
        [(rt.Sphere(), peer.Sphere(n), (n,))],
        lambda x: linear(x) + 8 * n * x * x * x,
        lambda x, u: linear(u) + 24 * n * x * x * u,
    )
    problem.start = lambda: [rt.Sphere().project(torch.rand(n, dtype=torch.float64))]
    return problem


def small_rayleigh():
    return replace(rayleigh(4), name="Sphere, small eigenvector")


def small_brockett():
    return replace(brockett(5, 2), name="Stiefel, small eigenvectors")


def small_scatter():
    return replace(scatter(4, 50), name="SPD, small scatter")


def procrustes(points=30):
    """The rotation that best aligns two noisy clouds."""
    source = randn(points, 3)
    target = source @ rt.SpecialOrthogonal().random(3, 3, dtype=torch.float64).T
    target += 0.1 * randn(points, 3)
    a, b = source.numpy(), target.numpy()
    return Problem(
        "Rotation, alignment",
        lambda x: (source @ x.T - target).square().sum(),
        [(rt.SpecialOrthogonal(), peer.SpecialOrthogonalGroup(3), (3, 3))],
        lambda x: 2 * (a @ x.T - b).T @ a,
        lambda x, u: 2 * u @ a.T @ a,
    )


ALL = [small_rayleigh, procrustes, small_brockett, small_scatter]
ALL += [rayleigh, scatter, rotation_averaging, brockett, completion, pca, condensate]
