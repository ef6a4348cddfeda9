"""Negative curvature within a polyhedral cone: the test of copositivity.

The lowest direction of a cone is an eigenvector on one of its faces (Kaplan, "A test for copositive
matrices", 2000). There are 2ᵏ faces, but none below a positive semidefinite one needs a look.
Everything here is float64 on the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The search may spend as much as some eigendecompositions of the largest dense models do.
_MOST_FACES, _MOST_WORK = 2048, 4 * 1024**3


class Lowest(NamedTuple):
    """A unit direction of negative curvature; or None, which `is_decided` makes a proof."""

    direction: Tensor | None
    is_decided: bool = True


def negative_in_cone(matrix: Tensor, normals: Tensor, is_tight: Tensor, accuracy: float) -> Lowest:
    """Look for dᵀMd < 0 with ⟨n, d⟩ ≥ 0 for each row n of `normals`, and = 0 where it is tight.

    The rows have length 1 or 0, and an error of up to `accuracy`.
    """
    budget = min(_MOST_FACES, max(_MOST_WORK // max(len(matrix), 1) ** 3, 1))
    pending, seen = [frozenset(is_tight.nonzero()[:, 0].tolist())], set[frozenset[int]]()
    while pending:
        if (face := pending.pop()) in seen:
            continue
        if len(seen) == budget:
            return Lowest(None, is_decided=False)
        seen.add(face)
        basis = _null_space(normals[sorted(face)], accuracy)
        values, vectors = torch.linalg.eigh(basis @ matrix @ basis.T)
        if not len(values) or values[0] >= 0:
            continue
        direction = vectors[:, 0] @ basis
        slopes = (normals @ direction).tolist()
        crossed = [
            [k for k, slope in enumerate(slopes) if sign * slope < -accuracy and k not in face]
            for sign in (1, -1)
        ]
        if not all(crossed):
            return Lowest(-direction if crossed[0] else direction)
        # A feasible direction, if there is one, can be turned towards this one until it meets one
        # of those walls. Holding all walls of a side at once is a guess that is tried first.
        pending += [face | {k} for side in crossed for k in side]
        pending += [face | set(side) for side in sorted(crossed, key=len, reverse=True)]
    return Lowest(None)


def _null_space(rows: Tensor, accuracy: float) -> Tensor:
    """An orthonormal basis, as rows."""
    _, values, basis = torch.linalg.svd(rows)
    return basis[int((values > accuracy).sum()) :]
