"""Solving one seeded problem, and judging the verdict."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch

import torchrtr as rt

from .families import FAMILIES, WITH_BOUNDS, Disguise
from .reference import Reference, widened
from .sums import SUMS

SOLVERS = (
    [rt.RTR] * 5 + [rt.ARC] * 3 + [rt.RiemannianLBFGS, rt.RiemannianCG] + [rt.minimize_batch] * 2
)
# A verdict is loose if the cost can still fall by this many times its noise.
LOOSE_ABOVE = 50
RIGHT, FALSE, LOOSE, GAVE_UP = "right", "false", "loose", "gave up"


@dataclass(frozen=True)
class Outcome:
    seed: int
    judgement: str
    solver: str
    dtype: str
    note: str


def build(seed):
    rng = np.random.default_rng([seed, 1605])
    family, solver = FAMILIES[rng.integers(len(FAMILIES))], SOLVERS[rng.integers(len(SOLVERS))]
    if seed % 8 == 0:
        family = SUMS[rng.integers(len(SUMS))]
    if seed % 8 == 4:
        family = WITH_BOUNDS[rng.integers(len(WITH_BOUNDS))]
    real = torch.float32 if rng.random() < 0.5 else torch.float64
    return family, solver, Disguise(family(rng), real, rng)


def solve(solver, disguise):
    parameters = disguise.parameters + disguise.unrelated
    if solver is not rt.minimize_batch:
        return solver(parameters).minimize(disguise.closure)
    # Beside a problem that fails, and one on another scale.
    found = rt.minimize_batch(
        lambda stored, factor: factor * disguise.cost(stored),
        [x.detach().expand(3, *x.shape) for x in parameters],
        [x.manifold for x in disguise.parameters] + [rt.Euclidean()] * len(disguise.unrelated),
        args=(torch.tensor([torch.nan, 1, 1e3], dtype=disguise.real),),
    )[1]
    for parameter, value in zip(parameters, found.point, strict=True):
        parameter.data.copy_(value)
    return found


def audit(seed):
    family, solver, disguise = build(seed)
    try:
        # These costs are smooth and their derivatives right, so any warning or error is untrue.
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = solve(solver, disguise)
    except Exception as error:
        judgement, reason, result = FALSE, "It raised", repr(error)
    else:
        judgement, reason = judge(disguise, result) if result.converged else (GAVE_UP, "")
    manifold = disguise.problem.manifolds[0]
    note = f"{family.__name__} on {manifold}: {reason} {result}"
    return Outcome(seed, judgement, solver.__name__, str(disguise.real), note)


def judge(disguise, result):
    problem, is_second_order = disguise.problem, result.status == "second_order"
    reference = Reference(problem, disguise.natural([widened(x) for x in disguise.parameters]))
    has_bound = is_second_order and isinstance(result, rt.Result)
    if has_bound and not has_no_curvature_below(reference, disguise, -result.eps_h):
        return FALSE, "λmin is below -eps_h."
    gap = reference.best_decrease(along_curvature=is_second_order)
    if is_second_order and problem.optimum is not None:
        gap = max(gap, reference.loss - problem.optimum)
    noise = noise_of(disguise)
    if gap > LOOSE_ABOVE * noise:
        return LOOSE, f"The cost can fall by {gap:.3g}, and its noise is {noise:.3g}."
    return RIGHT, ""


def has_no_curvature_below(reference, disguise, threshold):
    """By the inertia of H − threshold · G, which no choice of units or basis changes."""
    shifted = reference.hessian - threshold / disguise.scale * reference.metric(disguise.units)
    # The reference is the Riemannian Hessian up to its finite differences and to the gradient.
    error = 1e-9 * abs(reference.hessian).max() + 10 * np.linalg.norm(reference.gradient) * bool(
        reference._curved()
    )
    try:
        np.linalg.cholesky(shifted + (error + 1e-300) * np.eye(len(shifted)))
    except np.linalg.LinAlgError:
        return False
    return True


def noise_of(disguise):
    """How far the cost, as the solver saw it, moves when the point is rounded anew.

    The unrelated parameter stays where it is, so that it loosens nothing.
    """
    epsilon, generator = torch.finfo(disguise.real).eps, torch.Generator().manual_seed(0)
    problem, points = disguise.problem, [x.detach() for x in disguise.parameters]
    loss, changes = disguise.closure(points).item(), []
    for _ in range(8):
        shaken = [
            x * (1 + epsilon * torch.randn(x.shape, generator=generator, dtype=disguise.real))
            for x in points
        ]
        changes.append(abs(disguise.closure(shaken).item() - loss))
    # At the origin rounding vanishes, and what float64 resolves of the first cost takes its place.
    vanishing = torch.finfo(torch.float64).eps ** 2 * abs(problem.cost(*problem.starts).item())
    return (
        (max(changes) + epsilon * abs(loss)) / disguise.scale + epsilon * problem.terms + vanishing
    )
