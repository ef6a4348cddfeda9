"""Time and peak memory at 1, 10 and 100 times the size. Each size gets a new process."""

import math
import multiprocessing
import re
import resource
import statistics
import sys
import time
import timeit
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import torchrtr as rt
from torchrtr import sdp
from torchrtr.objective import Derivatives, Objective, Point
from torchrtr.objective.hessian import Hessian

from . import problems
from .timing import header, row


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would start from the parent's peak.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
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
    """Solves the problem. Returns the certificate's kind, and a parameter and cost to time."""
    matrix = torus(n, seed).tocoo()
    solution = sdp.solve(matrix, 1e-3, rank=12, seed=seed)
    assert solution.certified, solution
    entries = torch.sparse_coo_tensor(
        np.stack(matrix.coords), matrix.data, matrix.shape, check_invariants=False
    )
    return solution.certificate, lambda: (
        rt.ManifoldParameter(solution.factor, rt.Oblique()),
        rt.QuadraticForm(entries),
    )


def closure(n, seed):
    torch.manual_seed(seed)
    problem = problems.condensate(n)
    x = rt.ManifoldParameter(problem.start()[0], rt.Sphere())
    result = rt.RTR([x], 1e-6, math.inf).minimize(lambda: problem.cost(x))
    assert result.converged, result
    return "", lambda: (x, problem.cost)


def product_seconds(x, cost):
    hessian = Hessian(
        Point.current(Objective([x], lambda: cost(x), Derivatives()), second_order=True)
    )
    u = hessian.operator().sample()
    return statistics.median(timeit.repeat(lambda: hessian(u), number=1, repeat=15))


def measure(solve, n, seed):
    solve(1000, seed)  # Imports and first calls are no part of it.
    before, started = peak_megabytes(), time.perf_counter()
    certificate, at_the_solution = solve(n, seed)
    seconds, megabytes = time.perf_counter() - started, peak_megabytes() - before
    return seconds, product_seconds(*at_the_solution()), megabytes, certificate


def run(arguments):
    header(
        "Scaling", "problem", "n", "time", "one Hessian product", "added peak memory", "certificate"
    )
    for name, solve in (
        ("closure, ground state", closure),
        ("Max-Cut, rank 12, gap 1e-3", relaxation),
    ):
        for n in (10**4, 10**5, 10**6):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, product, megabytes, certificate = pool.apply(
                    measure, (solve, n, arguments.seed)
                )
            row(
                name,
                f"{n:,}",
                f"{seconds:.3g} s",
                f"{1000 * product:.3g} ms",
                f"{megabytes:,.0f} MB",
                certificate,
            )
