"""From the relaxation's unit vectors to signs: random hyperplanes, then local search."""

import torch
from torch import Tensor

from .._random import private_generator
from .cost import Cost

_BATCH_ENTRIES = 2**22
_POLISHED = 16
_LEVEL_SWEEPS, _MAX_SWEEPS = 40, 1000


def round_to_signs(cost: Cost, factor: Tensor, hyperplanes: int, seed: int) -> Tensor:
    """Signs x with a low xᵀCx, as int64. The first is 1, since -x is as good as x."""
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
        values = (candidates * multiply(candidates)).sum(0)
        best = candidates[:, values.argsort()[: min(batch, _POLISHED)]]

    signs = _local_search(cost, best, generator)
    return (signs * signs[0]).long()


def _local_search(cost: Cost, signs: Tensor, generator: torch.Generator) -> Tensor:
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
        if not helps.any():
            break
        chosen = torch.empty_like(signs).uniform_(generator=generator) < share
        chosen.scatter_(0, gains.argmax(0, keepdim=True), True)
        flipped = torch.where(helps & chosen, -signs, signs)
        new_terms = flipped * multiply(flipped)
        better = (new_terms - terms).sum(0) <= 0
        signs, terms = torch.where(better, flipped, signs), torch.where(better, new_terms, terms)
        share = torch.where(better, share * 1.5, share / 4).clamp(max=0.5)
    return signs[:, terms.sum(0).argmin()]
