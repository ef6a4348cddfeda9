"""Means, distances and layers of covariances, beside pyRiemann and eigh. The seed draws shapes."""

import numpy as np
import torch
from pyriemann.geometry.distance import pairwise_distance
from pyriemann.geometry.mean import mean_riemann

import torchrtr as rt
from torchrtr.nn import BiMap, LogEig, ReEig, SPDBatchNorm

from .report import Table
from .timing import DEFAULT, best_threads, in_turns, require_agreement

SPD = rt.SymmetricPositiveDefinite()
CASES = 4


def covariances(generator):
    """Those of short recordings, in which sources of changing power are mixed in a fixed way."""
    count, channels = generator.integers(100, 201), generator.integers(12, 41)
    samples = channels * generator.integers(3, 11)
    mixing = np.eye(channels) + generator.normal(size=(channels, channels)) / channels**0.5 / 2
    powers = np.exp(generator.uniform(0.1, 0.5) * generator.normal(size=(count, channels, 1)))
    signals = mixing @ (powers * generator.normal(size=(count, channels, samples)))
    return signals @ signals.transpose(0, 2, 1) / samples


def works(matrices):
    """Ours and theirs. In float32, their default tolerance would be out of reach."""
    points, tol = torch.from_numpy(matrices), 1e-8 if matrices.dtype == np.float64 else 1e-4
    return {
        "mean": (lambda: SPD.mean(points), lambda: mean_riemann(matrices, tol=tol)),
        "distances": (lambda: SPD.cdist(points, points), lambda: pairwise_distance(matrices)),
    }


def layers(arguments):
    """Forward and backward passes in training, as multiples of one `eigh` of the batch."""
    generator = np.random.default_rng(arguments.seed)
    table = Table("Layers, over eigh", ["case", "BiMap", "ReEig", "LogEig", "SPDBatchNorm"])
    for _ in range(CASES):
        x = torch.from_numpy(covariances(generator)).float().requires_grad_()
        size = x.shape[-1]
        modules = BiMap(size, size // 2), ReEig(), LogEig(), SPDBatchNorm(size)
        works = [lambda x=x: torch.linalg.eigh(x.detach())]
        works += [lambda x=x, each=each: each(x).square().sum().backward() for each in modules]
        for work in works:
            work()
        contenders = {k: (work, DEFAULT) for k, work in enumerate(works)}
        eigh, *times = in_turns(contenders, arguments.rounds).values()
        table.add(f"{len(x)} of {size} channels", *(t.over(eigh, is_cost=True) for t in times))
    return table


def run(arguments):
    generator = np.random.default_rng(arguments.seed)
    table = Table("Covariances", ["case", "torchrtr", "over pyRiemann"], "over pyRiemann")
    for dtype in ["float64", "float32"] * (CASES // 2):
        matrices = covariances(generator).astype(dtype)
        for name, (ours, theirs) in works(matrices).items():
            case = f"{name} of {len(matrices)}, {matrices.shape[1]} channels, {dtype}"
            contenders = {0: (ours, DEFAULT), 1: (theirs, best_threads(theirs, uses_torch=False))}
            us, peer = in_turns(contenders, arguments.rounds).values()
            error = np.abs(us.answer.numpy() - peer.answer).max() / np.abs(peer.answer).max()
            require_agreement(case, 0, error, np.finfo(dtype).eps ** 0.4)
            table.add(case, us, peer.over(us))
    return [table, layers(arguments)]
