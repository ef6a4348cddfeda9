"""Simulated annealing of many sign vectors side by side, and the best mixture of their parts."""

import itertools
import math
import time

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._kernels.graph import LANES, CompiledMatrix
from .cost import Cost

_GROUPS = 2
# The number of sweeps is 2n, within limits on their count and on one replica's operations.
_SWEEPS_A_VERTEX, _MOST_SWEEPS, _MOST_WORK = 2, 5_000, 1e9
# Temperatures, in units of the median of √(Σⱼ Cᵢⱼ²). A spin glass freezes near 1, and below 0.1
# nothing moves.
_HOT, _COLD = 0.6, 0.1
_STAGES = 20


def annealed(cost: Cost, starts: Tensor, seed: int, deadline: float) -> Tensor:
    """Columns of signs with a low xᵀCx, from such columns. It cools faster to meet the deadline."""
    squares = (cost.matrix * cost.matrix).sum(axis=1)
    if cost.factor is not None:
        squares = squares + cost.weight**2 * (
            cost.factor @ (cost.factor.T @ cost.factor) * cost.factor
        ).sum(1)
    unit = math.sqrt(np.median(squares))
    if not 0 < unit < math.inf:
        return starts
    scaled = cost.divided(unit)
    matrix = CompiledMatrix(scaled.matrix, scaled.factor, scaled.weight)
    count = int(min(_SWEEPS_A_VERTEX * cost.size, _MOST_SWEEPS, _MOST_WORK / matrix.work)) + _STAGES

    replicas = starts[:, torch.arange(_GROUPS * LANES, device="cpu") % starts.shape[1]]
    signs = replicas.float().view(cost.size, _GROUPS, LANES).transpose(0, 1).contiguous()
    generator = np.random.default_rng([seed, 1983])
    length = count // _STAGES
    for k, stage in enumerate(itertools.pairwise(np.linspace(_HOT, _COLD, _STAGES + 1))):
        if (started := time.perf_counter()) >= deadline:
            break
        matrix.anneal(signs, np.linspace(*stage, length), generator)
        now = time.perf_counter()
        affordable = (deadline - now) / (now - started + 1e-9) * length / (_STAGES - k)
        length = max(1, int(min(length, affordable)))
    matrix.anneal(signs, np.zeros(4), generator)
    return signs.transpose(0, 1).flatten(1).double()


def mixed(cost: Cost, columns: Tensor, deadline: float) -> Tensor:
    """The first column, with every part of the others that lowers xᵀCx.

    Where two sign vectors differ, each connected set of vertices can be taken over on its own,
    since no edge joins two of them (Houdayer and Martin, 1999). Sparse graphs have many such sets.
    """
    if cost.factor is not None or not scipy.sparse.issparse(cost.matrix):
        return columns[:, 0]
    edges, best = scipy.sparse.triu(cost.matrix, format="coo"), columns[:, 0].numpy().copy()
    tails, heads = edges.row, edges.col
    for other in columns.T[1:].contiguous().numpy():
        if time.perf_counter() >= deadline:
            break
        differs = best != other
        is_inside = differs[tails] == differs[heads]  # −x is as good as x, so both kinds count.
        links = scipy.sparse.coo_array(
            (is_inside[is_inside], (tails[is_inside], heads[is_inside])), edges.shape
        )
        count, parts = connected_components(links, directed=False)
        a, b = tails[~is_inside], heads[~is_inside]
        terms = edges.data[~is_inside] * best[a] * best[b]
        gains = (np.bincount(parts[a], terms, count) + np.bincount(parts[b], terms, count))[
            parts
        ].clip(0)
        # Sets of one kind do not touch, so they flip together. Those of the other kind must wait.
        sizes = np.bincount(parts, minlength=count)[parts]
        kind = differs if (gains / sizes) @ np.where(differs, 1, -1) >= 0 else ~differs
        best[kind & (gains > 0)] *= -1
    return torch.from_numpy(best)
