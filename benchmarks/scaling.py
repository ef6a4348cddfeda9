"""Time and peak memory at 1, 10 and 100 times the size. Each size gets a new process."""

import math
import multiprocessing
import re
import resource
import statistics
import sys
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import torchrtr as rt
from torchrtr import sdp
from torchrtr.objective import Derivatives, Objective, Point
from torchrtr.objective.hessian import Hessian
from torchrtr.sdp.cost import Cost

from . import graphs, problems
from .report import Table


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would start from the parent's peak.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def random_graph(n, seed):
    """The cost −L/4 of a random graph of mean degree 6."""
    ends = np.random.default_rng(seed).integers(n, size=(2, 3 * n))
    half = scipy.sparse.csr_array((np.ones(3 * n), ends), (n, n))
    return graphs.cost_matrix(half + half.T)


def relaxation(n, seed):
    """Solves the problem. Returns a remark, and what gives a Hessian product to time."""
    solution = sdp.solve(matrix := random_graph(n, seed), 1e-3, seed=seed)
    assert solution.certified, solution
    y = solution.factor
    return f"rank {solution.rank}, {solution.certificate}", lambda: partial(
        Cost.of(matrix).operator(y.device), y
    )


def closure(n, seed):
    torch.manual_seed(seed)
    problem = problems.condensate(n)
    x = rt.ManifoldParameter(problem.start()[0], rt.Sphere())
    result = rt.RTR([x], 1e-6, math.inf).minimize(lambda: problem.cost(x))
    assert result.converged, result

    def product():
        point = Point.current(
            Objective([x], lambda: problem.cost(x), Derivatives()), second_order=True
        )
        hessian = Hessian(point)
        return partial(hessian, hessian.operator().sample())

    return "", product


def measure(solve, n, seed):
    solve(1000, seed)  # Imports and first calls are no part of it.
    before, started = peak_megabytes(), time.perf_counter()
    certificate, at_the_solution = solve(n, seed)
    seconds, megabytes = time.perf_counter() - started, peak_megabytes() - before
    return (
        seconds,
        statistics.median(timeit.repeat(at_the_solution(), number=1, repeat=15)),
        megabytes,
        certificate,
    )


def run(arguments):
    table = Table("Scaling", ["problem", "n", "time", "one product", "added peak memory", "result"])
    for name, solve in (
        ("closure, ground state", closure),
        ("Max-Cut, degree 6, gap 1e-3", relaxation),
    ):
        for n in (10**4, 10**5, 10**6):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, product, megabytes, certificate = pool.apply(
                    measure, (solve, n, arguments.seed)
                )
            table.add(
                name,
                f"{n:,}",
                f"{seconds:.3g} s",
                f"{1000 * product:.3g} ms",
                f"{megabytes:,.0f} MB",
                certificate,
            )
    return [table]
