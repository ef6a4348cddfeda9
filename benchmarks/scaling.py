"""Time and peak memory at 1, 10 and 100 times the size. Each size gets a new process."""

import math
import multiprocessing
import resource
import sys
import time

import numpy as np
import scipy.sparse
import torch

import torchrtr as rt
from torchrtr import sdp

from . import problems
from .timing import header, row


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def torus(n, seed):
    """The cost −L/4 of a grid on a torus with random weights ±1, like Gset's hardest graphs."""
    grid = np.arange(n).reshape(-1, 10 ** (len(str(n)) // 2))
    ends = (
        np.tile(grid.ravel(), 2),
        np.concatenate([np.roll(grid, 1, axis).ravel() for axis in (0, 1)]),
    )
    half = scipy.sparse.csr_array(
        (np.random.default_rng(seed).choice([-1.0, 1.0], 2 * n), ends), (n, n)
    )
    weights = half + half.T
    return (weights - scipy.sparse.diags_array(weights.sum(1))) / 4


def relaxation(n, seed):
    solution = sdp.solve(torus(n, seed), 1e-3, rank=12, seed=seed)
    assert solution.certified, solution
    return solution.hessian_evaluations, solution.certificate


def closure(n, seed):
    torch.manual_seed(seed)
    problem = problems.condensate(n)
    x = rt.ManifoldParameter(problem.start()[0], rt.Sphere())
    result = rt.RTR([x], 1e-6, math.inf).minimize(lambda: problem.cost(x))
    assert result.converged, result
    return result.hessian_evaluations, ""


def measure(solve, n, seed):
    solve(1000, seed)  # Imports and first calls are no part of it.
    before, started = peak_megabytes(), time.perf_counter()
    products, certificate = solve(n, seed)
    return time.perf_counter() - started, products, peak_megabytes() - before, certificate


def run(arguments):
    header(
        "Scaling",
        "problem",
        "n",
        "time",
        "Hessian products",
        "time a product",
        "peak memory",
        "certificate",
    )
    for name, solve in (
        ("closure, ground state", closure),
        ("Max-Cut, rank 12, gap 1e-3", relaxation),
    ):
        for n in (10**4, 10**5, 10**6):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, products, megabytes, certificate = pool.apply(
                    measure, (solve, n, arguments.seed)
                )
            row(
                name,
                f"{n:,}",
                f"{seconds:.3g} s",
                products,
                f"{1000 * seconds / products:.3g} ms",
                f"{megabytes:,.0f} MB",
                certificate,
            )
