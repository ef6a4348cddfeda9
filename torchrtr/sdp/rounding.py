"""From the relaxation's unit vectors to signs: random hyperplanes, annealing, local search."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.random import private_generator
from ..linalg import Operator
from .annealing import annealed, mixed
from .cost import Cost

_BATCH_ENTRIES = 2**22
_POLISHED = 16
# A second pass takes the parts that had to wait in the first.
_MIXINGS = 2
_LEVEL_SWEEPS, _MAX_SWEEPS = 40, 1000


def round_to_signs(
    cost: Cost, factor: Tensor, hyperplanes: int, seed: int, deadline: float = math.inf
) -> Tensor:
    """Signs x with a low xᵀCx, as int64. The first is 1, since -x is as good as x.

    After `deadline`, a `time.perf_counter` value, it does the least that gives a fair result.
    """
    rows = np.flatnonzero(cost.row_sums)  # The others can have any sign.
    signs = torch.ones(cost.size, dtype=torch.int64, device=factor.device)
    if len(rows):
        places = torch.from_numpy(rows).to(factor.device)
        part = cost.restricted(rows)
        part = part.divided(math.ldexp(1, math.frexp(part.largest_entry)[1]))
        found = _search(part, factor[places], hyperplanes, seed, deadline)
        signs[places] = (found * found[0]).long()
    return signs


def _search(cost: Cost, factor: Tensor, hyperplanes: int, seed: int, deadline: float) -> Tensor:
    def out_of_time() -> bool:
        return time.perf_counter() >= deadline

    size, rank = factor.shape
    multiply = cost.operator(factor.device)
    generator = private_generator(factor.device, "rounding", seed)
    batch = max(1, _BATCH_ENTRIES // size)

    best = factor.new_zeros(size, 0)
    for done in range(0, hyperplanes, batch):
        normals = factor.new_empty(rank, min(batch, hyperplanes - done)).normal_(
            generator=generator
        )
        candidates = torch.cat([best, (factor @ normals >= 0).to(factor.dtype) * 2 - 1], dim=1)
        best = _lowest_first(candidates, multiply)[:, :_POLISHED]
        if out_of_time():
            break

    if cost.compiled(factor.device) and not out_of_time():
        cooled = torch.cat([annealed(cost, best, seed, deadline), best[:, :1]], dim=1)
        cooled = _lowest_first(cooled, multiply)
        for _ in range(_MIXINGS):
            cooled[:, 0] = mixed(cost, cooled, deadline)
        best = cooled[:, :1]
    return _local_search(cost, best, generator, out_of_time)


def _lowest_first(signs: Tensor, multiply: Operator) -> Tensor:
    return signs[:, (signs * multiply(signs)).sum(0).argsort(stable=True)]


def _local_search(
    cost: Cost, signs: Tensor, generator: torch.Generator, out_of_time: Callable[[], bool]
) -> Tensor:
    """Flip vertices in each column until no single flip helps, and return the best column.

    Many vertices flip at once. Neighbours can spoil each other's gain; then that column stays as
    it was and tries fewer, down to the best vertex alone, which always gains. The first sweeps
    also flip vertices that gain nothing, to cross the plateaus that equal weights make.
    """
    multiply = cost.operator(signs.device)
    diagonal = torch.from_numpy(cost.diagonal).to(signs.device)[:, None]
    terms = signs * multiply(signs)
    share = signs.new_full(signs.shape[1:], 0.5)
    for sweep in range(_MAX_SWEEPS):
        gains = terms - diagonal
        helps = gains > (-1e-12 if sweep < _LEVEL_SWEEPS else 1e-12) * cost.largest_entry
        if not helps.any() or (sweep and out_of_time()):
            break
        chosen = torch.empty_like(signs).uniform_(generator=generator) < share
        chosen.scatter_(0, gains.argmax(0, keepdim=True), True)
        flipped = torch.where(helps & chosen, -signs, signs)
        new_terms = flipped * multiply(flipped)
        better = (new_terms - terms).sum(0) <= 0
        signs, terms = torch.where(better, flipped, signs), torch.where(better, new_terms, terms)
        share = torch.where(better, share * 1.5, share / 4).clamp(max=0.5)
    return signs[:, terms.sum(0).argmin()]
