"""RTR on a closure, beside Pymanopt's TrustRegions on the same cost."""

import math

import pymanopt
import torch

import torchrtr as rt

from . import problems
from .timing import DEFAULT, best_threads, header, in_turns, require_agreement, row, summarize

TOLERANCE = 1e-6


def ours(problem, start, **options):
    def solve():
        parameters = [
            rt.ManifoldParameter(x, part[0]) for x, part in zip(start, problem.parts, strict=True)
        ]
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
    header(
        "Closures",
        "case",
        "dimension",
        "torchrtr",
        "Pymanopt",
        "ratio",
        "Pymanopt, by hand",
        "ratio",
    )
    ratios = {}
    for build in problems.ALL:
        torch.manual_seed(arguments.seed)
        problem = build()
        start = problem.start()
        peers = {by_hand: theirs(problem, start, by_hand) for by_hand in (False, True)}
        contenders = {key: (solve, best_threads(solve)) for key, solve in peers.items()}
        ours(problem, start)()
        times = in_turns({"ours": (ours(problem, start), DEFAULT), **contenders}, arguments.rounds)
        us, autograd, by_hand = times.values()
        for peer in (autograd, by_hand):
            require_agreement(problem.name, us.answer.loss, float(peer.answer.cost), 1e-9)
        ratios[problem.name] = autograd.median / us.median
        dimension = sum(int(part[1].dim) for part in problem.parts)
        row(
            problem.name,
            f"{dimension:,}",
            us,
            autograd,
            f"{ratios[problem.name]:.1f}×",
            by_hand,
            f"{by_hand.median / us.median:.1f}×",
        )
    return summarize(ratios)
