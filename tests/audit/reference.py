"""The truth about a returned point, in float64 and natural units, by other code."""

import numpy as np
import scipy.linalg
import torch

from helpers.problems import F64

# The step of the central difference that gives the tangent spaces' rate of turning.
_TURN = 1e-5


def widened(x):
    return x.detach().to(torch.complex128 if x.is_complex() else F64)


def flat(tensors):
    return torch.cat(
        [(torch.view_as_real(t.resolve_conj()) if t.is_complex() else t).flatten() for t in tensors]
    )


class Reference:
    """The gradient and Hessian of a problem at a point, in a basis of the tangent space."""

    def __init__(self, problem, points):
        self.problem = problem
        self.points = [m.project(x) for m, x in zip(problem.manifolds, points, strict=True)]
        self.loss = problem.cost(*self.points).item()
        ambient = flat(self.points)
        cost = lambda v: problem.cost(*self.split(v))  # noqa: E731
        euclidean = torch.autograd.functional.jacobian(cost, ambient)
        parts = problem.manifolds, self.points, self.split(euclidean)
        self.basis = torch.block_diag(*map(_tangent_basis, *parts))
        hessian = self.basis @ torch.autograd.functional.hessian(cost, ambient, vectorize=True)
        if any(len(b) for b in self._curved()):
            hessian += torch.stack([self._turning(u, euclidean) for u in self.basis])
        hessian = hessian @ self.basis.T
        self.gradient, self.hessian = (
            (self.basis @ euclidean).numpy(),
            ((hessian + hessian.T) / 2).numpy(),
        )

    def split(self, vector):
        pieces = vector.split([flat([x]).numel() for x in self.points])
        return [
            (torch.complex(piece[::2], piece[1::2]) if x.is_complex() else piece).view(x.shape)
            for piece, x in zip(pieces, self.points, strict=True)
        ]

    def moved(self, vector):
        triples = zip(self.problem.manifolds, self.points, self.split(vector), strict=True)
        return [manifold.retract(x, u) for manifold, x, u in triples]

    def metric(self, units):
        """The Gram matrix of the basis, for variables that are stored in these units."""
        rows = [
            [u * unit for u, unit in zip(self.split(b), units, strict=True)] for b in self.basis
        ]
        gram = 0
        for k, (manifold, x) in enumerate(zip(self.problem.manifolds, self.points, strict=True)):
            space = manifold.tangent_space_at(x)
            coordinates = torch.stack([flat([space.coordinates(row[k])]) for row in rows])
            gram = gram + coordinates @ coordinates.T
        return gram.numpy()

    def best_decrease(self, *, along_curvature):
        """The most that a search along the Newton step, and along negative curvature, gains."""
        values, vectors = scipy.linalg.eigh(self.hessian)
        curvatures = np.maximum(abs(values), 1e-11 * abs(values).max() + 1e-300)
        steps = [-vectors @ (vectors.T @ self.gradient / curvatures)]
        if along_curvature and values[0] < -1e-9 * abs(values).max():
            steps += [vectors[:, 0], -vectors[:, 0]]
        lowest = self.loss
        for step in steps:
            vector = torch.from_numpy(step / max(1.0, np.linalg.norm(step))) @ self.basis
            for k in range(8):
                lowest = min(lowest, self.problem.cost(*self.moved(vector / 3**k)).item())
        return self.loss - lowest

    def _curved(self):
        return [
            x
            for m, x in zip(self.problem.manifolds, self.points, strict=True)
            if type(m).__name__ not in ("Euclidean", "Box")
        ]

    def _turning(self, direction, euclidean):
        """The derivative along a curve of v ↦ ⟨∇f, Proj v⟩, with ∇f held fixed."""
        ends = []
        for t in (_TURN, -_TURN):
            v = torch.zeros_like(euclidean, requires_grad=True)
            triples = zip(
                self.problem.manifolds, self.moved(t * direction), self.split(v), strict=True
            )
            projected = flat([manifold.project_tangent(y, u) for manifold, y, u in triples])
            ends.append(torch.autograd.grad(projected @ euclidean, v)[0])
        return (ends[0] - ends[1]) / (2 * _TURN)


def _tangent_basis(manifold, x, gradient):
    units = torch.eye(flat([x]).numel(), dtype=F64)
    if type(manifold).__name__ == "Euclidean":
        return units
    if type(manifold).__name__ == "Box":  # Without the entries that are pressed against a wall.
        at_lower, at_upper = x == manifold.lower, x == manifold.upper
        is_held = (at_lower & at_upper) | (at_lower & (gradient > 0)) | (at_upper & (gradient < 0))
        return units[~is_held.flatten()]
    entries = [torch.complex(u[::2], u[1::2]) if x.is_complex() else u for u in units]
    rows = torch.stack([flat([manifold.project_tangent(x, u.view(x.shape))]) for u in entries])
    _, values, basis = torch.linalg.svd(rows)
    return basis[values > 1e-6]
