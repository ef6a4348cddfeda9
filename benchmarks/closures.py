"""RTR on a closure, beside Pymanopt's TrustRegions on the same cost."""

import math

import pymanopt
import torch

import torchrtr as rt

from . import problems
from .report import Table
from .timing import DEFAULT, best_threads, in_turns, require_agreement

TOLERANCE = 1e-6


def ours(problem, start, **options):
    def solve():
        parameters = list(map(rt.ManifoldParameter, start, [part[0] for part in problem.parts]))
        optimizer = rt.RTR(parameters, **{"eps_g": TOLERANCE, "eps_h": math.inf, **options})
        result = optimizer.minimize(lambda: problem.cost(*parameters))
        assert result.converged, result
        return result

    return solve


def theirs(problem, start, by_hand):
    factors, arrays = [part[1] for part in problem.parts], [x.numpy() for x in start]
    manifold = factors[0] if len(factors) == 1 else pymanopt.manifolds.Product(factors)
    derivatives = {}
    if by_hand:
        wrap = pymanopt.function.numpy(manifold)
        derivatives = {
            "euclidean_gradient": wrap(problem.gradient),
            "euclidean_hessian": wrap(problem.hessian),
        }
    cost = pymanopt.function.pytorch(manifold)(problem.cost)
    task = pymanopt.Problem(manifold, cost, **derivatives)

    def solve():
        optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=TOLERANCE, verbosity=0)
        result = optimizer.run(task, initial_point=arrays[0] if len(arrays) == 1 else arrays)
        assert result.gradient_norm <= TOLERANCE, result.stopping_criterion
        return result

    return solve


def run(arguments):
    columns = ["case", "dimension", "torchrtr", "Pymanopt", "over Pymanopt", "with default options"]
    table = Table("Closures", [*columns, "over Pymanopt by hand"], columns[4])
    for build in problems.ALL:
        torch.manual_seed(arguments.seed)
        problem = build()
        start = problem.start()
        peers = [theirs(problem, start, by_hand) for by_hand in (False, True)]
        own = [ours(problem, start), ours(problem, start, eps_g=None, eps_h=None)]
        for solve in own:
            solve()
        contenders = [(solve, DEFAULT) for solve in own] + [(p, best_threads(p)) for p in peers]
        us, by_default, autograd, by_hand = in_turns(
            dict(enumerate(contenders)), arguments.rounds
        ).values()
        for loss in (by_default.answer.loss, autograd.answer.cost, by_hand.answer.cost):
            require_agreement(problem.name, us.answer.loss, float(loss), 1e-9)
        dimension = sum(int(part[1].dim) for part in problem.parts)
        ratios = autograd.over(us), autograd.over(by_default), by_hand.over(us)
        table.add(problem.name, f"{dimension:,}", us, autograd, *ratios)
    return [table]
