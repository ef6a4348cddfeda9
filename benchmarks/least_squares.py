"""Sums of squares with default options: beside GTSAM and SciPy, and at growing sizes."""

import multiprocessing
import time
from functools import partial

import gtsam
import numpy as np
import scipy.optimize
import torch

import torchrtr as rt
from torchrtr.linalg.blocks import Blocks, Pattern
from torchrtr.linalg.cholesky import analyse

from .public_data import Bundle, PoseGraph, Regression
from .report import Ratio, Table
from .scaling import peak_megabytes
from .timing import DEFAULT, in_turns, require_agreement, timed

POSES = rt.SpecialOrthogonal(), rt.Euclidean()
GRAPHS = "smallGrid3D", "MIT", "intel", "kitti_05", "parking-garage", "sphere2500"
BUNDLES = {"Trafalgar": "problem-21-11315-pre.txt", "Ladybug": "problem-49-7776-pre.txt"}
# Ladybug has no minimizer, so its run is cut off.
LONGEST_BUNDLE = 20.0
DIGITS = 6


def by_gtsam(graph, start):
    """Levenberg-Marquardt on the same cost. Building its graph is not timed."""
    d = graph.shifts.shape[1]
    factor = gtsam.FrobeniusBetweenFactorPose2 if d == 2 else gtsam.FrobeniusBetweenFactorPose3

    def as_poses(rotations, translations):
        for r, t in zip(rotations.numpy(), translations.numpy(), strict=True):
            yield (
                gtsam.Pose2(np.arctan2(r[1, 0], r[0, 0]), t)
                if d == 2
                else gtsam.Pose3(gtsam.Rot3(r), t)
            )

    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    edges = (each.tolist() for each in (graph.i, graph.j, graph.kappa, graph.tau))
    for i, j, kappa, tau, step in zip(*edges, as_poses(graph.turns, graph.shifts), strict=True):
        weights = np.repeat([kappa] * d + [tau], d + 1)
        factors.add(factor(i, j, step, gtsam.noiseModel.Diagonal.Precisions(weights)))
    for key, each in enumerate(as_poses(*start)):
        values.insert(key, each)
    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(1e-7)
    options.setAbsoluteErrorTol(0)

    def solve():
        optimizer = gtsam.LevenbergMarquardtOptimizer(factors, values, options)
        optimizer.optimize()
        return 2 * optimizer.error()

    return solve


def pose_graphs(arguments):
    columns = ["graph", "poses", "torchrtr", "iterations", "GTSAM", "over GTSAM"]
    table = Table("Pose graphs", columns, columns[-1])
    for name in GRAPHS:
        graph = PoseGraph.read(arguments.data / "poses" / f"{name}.g2o")
        start = graph.chordal_start()
        ours, theirs = partial(rt.minimize, graph.cost, start, POSES), by_gtsam(graph, start)
        ours(), theirs()
        contenders = {"ours": (ours, DEFAULT), "theirs": (theirs, DEFAULT)}
        us, peer = in_turns(contenders, arguments.rounds).values()
        assert us.answer.status == "second_order", us.answer.message
        require_agreement(name, us.answer.loss, peer.answer, 1e-7)
        table.add(name, f"{len(start[0]):,}", us, us.answer.iterations, peer, peer.over(us))
    return table


def bundles(arguments):
    rt.minimize(torch.sum, torch.ones(2), rt.Sphere())  # Imports are no part of the work.
    table = Table("Bundle adjustment", ["problem", "time", "iterations", "cost", "status"])
    for name, file in BUNDLES.items():
        bundle, manifolds = Bundle.read(arguments.data / "bal" / file), (*POSES, rt.Euclidean())
        seconds, found = timed(
            partial(rt.minimize, bundle.cost, bundle.start, manifolds, max_time=LONGEST_BUNDLE)
        )
        table.add(name, f"{seconds:.3g} s", found.iterations, f"{found.loss:.9g}", found.status)
    return table


def fit(regression, start):
    return rt.minimize(partial(rt.sum_of_squares, regression.residuals), start, POSES[1]).point


def fit_by_scipy(regression, start):
    """With its default tolerances, SciPy stops short of six digits on many of the runs."""
    jacobian = torch.func.jacfwd(regression.residuals)
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(
            lambda b: regression.residuals(torch.from_numpy(b)).numpy(),
            start.numpy(),
            lambda b: jacobian(torch.from_numpy(b)).numpy(),
            **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
            max_nfev=10_000,
        )
    return torch.from_numpy(found.x)


def regressions(arguments):
    problems = map(Regression.read, sorted((arguments.data / "nist").glob("*.dat")))
    runs = [(problem, start) for problem in problems for start in problem.starts]

    def right_answers(method):
        return sum(problem.digits(method(problem, start)) >= DIGITS for problem, start in runs)

    ours, theirs = partial(right_answers, fit), partial(right_answers, fit_by_scipy)
    contenders = {"ours": (ours, DEFAULT), "theirs": (theirs, (1, 1))}
    fit(*runs[-1]), fit_by_scipy(*runs[-1])
    us, peer = in_turns(contenders, 1).values()
    columns = ["runs", "right", "time", "SciPy: right", "its time", "over SciPy"]
    table = Table("NIST's regressions", columns)
    table.add(len(runs), us.answer, us, peer.answer, peer, peer.over(us))
    return table


def streets(poses, seed):
    """The time, iterations and memory of a solve, and the size of its factor."""
    torch.manual_seed(seed)
    small, start = PoseGraph.streets(300)
    rt.minimize(small.cost, start, POSES)
    graph, start = PoseGraph.streets(poses)
    before, began = peak_megabytes(), time.perf_counter()
    found = rt.minimize(graph.cost, start, POSES)
    seconds, megabytes = time.perf_counter() - began, peak_megabytes() - before
    assert found.status == "second_order", found.message
    factor = analyse(Pattern(np.full(poses, 3), [Blocks(graph.i.numpy(), graph.j.numpy(), 3, 3)]))
    return seconds, found.iterations, megabytes, factor.supernodes.entries, factor.work


def growth(arguments):
    columns = ["poses", "time", "iterations", "added peak memory", "factor", "its operations"]
    table = Table("A grid of streets", columns)
    for poses in (10**4, 10**5):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, steps, memory, entries, work = pool.apply(streets, (poses, arguments.seed))
        sizes = f"{memory:,.0f} MB", f"{entries:.2e}", f"{work:.2e}"
        table.add(f"{poses:,}", f"{seconds:.3g} s", steps, *sizes)
    return table


def chain(arguments, poses=5000):
    """Odometry from a fixed first pose. The solution is the product of the measured steps."""
    torch.manual_seed(arguments.seed)
    turns = POSES[0].project(torch.eye(3) + torch.randn(poses, 3, 3).double() / 20)
    shifts = torch.randn(poses, 3).double().requires_grad_()
    rotations = [torch.eye(3).double()]
    for turn in turns:
        rotations.append(rotations[-1] @ turn)
    rotations = torch.stack(rotations)
    translations = (rotations[:-1] @ shifts[..., None])[..., 0].cumsum(0)
    edges, ones = torch.arange(poses), torch.ones(poses).double()
    graph = PoseGraph(edges, edges + 1, turns, shifts, ones, ones)

    def cost(free):
        firsts = rotations[:1], shifts.new_zeros(1, 3)
        return graph.cost([torch.cat(pair) for pair in zip(firsts, free, strict=True)])

    start = rotations[1:], translations.detach() + torch.randn(poses, 3) / 100
    forward, found = timed(partial(rt.minimize, cost, start, POSES))
    weights = torch.randn(poses, 3).double()
    backward, (ours,) = timed(partial(torch.autograd.grad, found.point[1], shifts, weights))
    (truth,) = torch.autograd.grad(translations, shifts, weights)
    table = Table("A chain's gradient", ["poses", "solve", "backward over solve", "relative error"])
    error = (ours - truth).norm() / truth.norm()
    table.add(f"{poses:,}", f"{forward:.3g} s", Ratio(backward / forward, True), f"{error:.0e}")
    return table


def run(arguments):
    return [pose_graphs(arguments), regressions(arguments)]


def run_large(arguments):
    public = [bundles(arguments)] if arguments.data else []
    return [*public, growth(arguments), chain(arguments)]
