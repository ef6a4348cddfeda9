"""minimize_batch on 4,096 small problems, beside Pymanopt in a loop; its gradient; its scaling."""

import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass

import pymanopt
import torch
from pymanopt import manifolds as peer

import torchrtr as rt

from .problems import randn
from .report import Table
from .scaling import peak_megabytes
from .timing import (
    DEFAULT,
    Times,
    best_threads,
    in_turns,
    require_agreement,
    timed,
)

COUNT = 4096
# Pymanopt solves this many of them, and its time is scaled up.
SAMPLE = 64


@dataclass
class Batch:
    name: str
    cost: Callable
    manifold: rt.Manifold
    peer: object
    starts: torch.Tensor
    args: tuple

    def solve(self, args=None):
        found = rt.minimize_batch(self.cost, self.starts, self.manifold, args=args or self.args)
        assert found.converged.all(), found
        return found


def quartic(count, n=10):
    matrices = randn(count, n, n)
    return Batch(
        "Sphere, quartic",
        lambda x, a: x @ a @ x + (x**4).sum(),
        rt.Sphere(),
        peer.Sphere(n),
        rt.Sphere().random(count, n, dtype=torch.float64),
        (matrices + matrices.mT,),
    )


def rotation_fit(count, points=30):
    """Cauchy's loss, with a fifth of the points wrong."""
    rotations, source = rt.SpecialOrthogonal(), randn(count, points, 3)
    target = source @ rotations.random(count, 3, 3, dtype=torch.float64).mT + 0.05 * randn(
        count, points, 3
    )
    target[:, : points // 5] = randn(count, points // 5, 3)
    return Batch(
        "Rotations, robust fit",
        lambda r, p, q: (p @ r.T - q).square().sum(1).log1p().sum(),
        rotations,
        peer.SpecialOrthogonalGroup(3),
        torch.eye(3, dtype=torch.float64).expand(count, 3, 3),
        (source, target),
    )


def spd_mean(count, n=3, members=8):
    spd = rt.SymmetricPositiveDefinite()
    return Batch(
        "SPD, Karcher mean",
        lambda x, matrices: spd.squared_dist(x, matrices).mean(),
        spd,
        peer.SymmetricPositiveDefinite(n),
        torch.eye(n, dtype=torch.float64).expand(count, n, n),
        (spd.random(count, members, n, n, dtype=torch.float64),),
    )


ALL = [quartic, rotation_fit, spd_mean]


def in_a_loop(batch):
    def solve():
        costs = []
        for k in range(SAMPLE):
            args = [each[k] for each in batch.args]
            cost = pymanopt.function.pytorch(batch.peer)(_bound(batch.cost, args))
            optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
            task = pymanopt.Problem(batch.peer, cost)
            costs.append(optimizer.run(task, initial_point=batch.starts[k].numpy().copy()).cost)
        return torch.tensor([float(cost) for cost in costs], dtype=torch.float64)

    return solve


def _bound(cost, args):
    return lambda x: cost(x, *args)


def backward_pass(batch):
    args = [each.clone().requires_grad_() for each in batch.args]
    forward, found = timed(lambda: batch.solve(args))
    return timed((found.point.sin().sum() + found.loss.sum()).backward)[0] / forward


def alone(build, count):
    """Seconds and added peak megabytes, in a new process."""
    torch.manual_seed(0)
    build(8).solve()
    before = peak_megabytes()
    return timed(build(count).solve)[0], peak_megabytes() - before


def run(arguments):
    columns = ["case", "torchrtr", "Pymanopt in a loop", "over Pymanopt", "backward over forward"]
    table = Table("Batches", [*columns, "time at 10×", "memory at 10×"], columns[3])
    for build in ALL:
        torch.manual_seed(arguments.seed)
        batch = build(COUNT)
        loop = in_a_loop(batch)
        batch.solve()
        times = in_turns(
            {"ours": (batch.solve, DEFAULT), "peer": (loop, best_threads(loop))}, arguments.rounds
        )
        ours, theirs = times.values()
        # These costs have several local minima, so only most of the answers are the same.
        difference = (ours.answer.loss[:SAMPLE] - theirs.answer).abs().median().item()
        require_agreement(batch.name, difference, 0.0, 1e-9)
        theirs = Times([seconds * COUNT / SAMPLE for seconds in theirs.seconds], None)
        backward = Times([backward_pass(batch) for _ in range(3)], None).median
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(alone, (build, count)) for count in (COUNT, 10 * COUNT))
        growth = (f"{after / before:.1f}×" for before, after in zip(small, large, strict=True))
        table.add(batch.name, ours, theirs, theirs.over(ours), f"{backward:.2f}", *growth)
    return [table]
