"""Random sums of squares. Many are large enough for their verdict to rest on the sparse factor."""

import numpy as np
import torch

import torchrtr as rt

from .families import FLAT, Problem, exact, features, like
from helpers.graphs_of_poses import POSES, Loop


def robustness(rng):
    return {
        "loss": [None, None, "huber", "cauchy"][rng.integers(4)],
        "scale": 2.0 ** int(rng.integers(-3, 2)),
    }


def nodes(rng, dimension):
    return int(
        rng.integers(260, 320) // dimension + 1 if rng.random() < 0.5 else rng.integers(4, 12)
    )


def edges(rng, count):
    """A path through all nodes, and some shortcuts."""
    extra = rng.integers(count, size=(2, rng.integers(count)))
    return torch.tensor(np.hstack([[np.arange(count - 1), np.arange(1, count)], extra]))


def regression(rng):
    """Of all terms on one vector, through a linear or a saturating link."""
    data = features(rng, n := int(rng.integers(1, 9)))
    link, options = [torch.clone, torch.asinh][rng.integers(2)], robustness(rng)
    noise = rng.choice([0, 0.01, 1]) * rng.normal(size=len(data))
    targets = exact(link(data @ exact(rng.normal(size=n))).numpy() + noise)

    def cost(y):
        return rt.sum_of_squares(lambda b: link(like(data, b) @ b) - like(targets, b), y, **options)

    return Problem(cost, [exact(rng.normal(size=n))])


def springs(rng):
    """Of unequal stiffness: free, with double wells from their saddle, or tied by a dense term."""
    i, j = edges(rng, count := nodes(rng, 1))
    kind, stiffness = rng.integers(3), exact(10 ** rng.uniform(0, rng.choice([0, 2]), len(i)))
    gaps, wells = exact(rng.normal(size=len(i)) * (kind != 1)), rng.integers(count, size=2)

    def cost(y):
        total = rt.sum_of_squares(
            lambda a, b: like(stiffness, y) * (b - a - like(gaps, y)), (y, i), (y, j)
        )
        if kind == 1:
            return total + rt.sum_of_squares(lambda a: a * a - 1, (y, wells))
        return total + (y.mean() - 1) ** 2 if kind == 2 else total

    return Problem(cost, [exact(np.zeros(count))])


def pose_graph(rng):
    d, seed = int(rng.integers(2, 4)), int(rng.integers(2**20))
    noise, options = rng.choice([0, 0.01, 0.2]), robustness(rng)
    loop = Loop(nodes(rng, 3 * d - 3), d, noise, int(rng.choice([0, 0, 2])), seed)
    loop.turns, loop.shifts = exact(loop.turns), exact(loop.shifts)
    return Problem(lambda *poses: loop.cost(poses, **options), list(loop.start), [POSES[0], FLAT])


def angles_between_rows(rng):
    """Unit vectors from their measured products, which leave many directions flat."""
    i, j = edges(rng, count := nodes(rng, 2))
    products, options = exact(rng.uniform(-0.9, 0.9, len(i))), robustness(rng)

    def cost(x):
        return rt.sum_of_squares(
            lambda a, b: (a * b).sum(1) - like(products, x), (x, i), (x, j), **options
        )

    start = rt.Sphere().project(exact(rng.normal(size=(count, 3))))
    return Problem(cost, [start], [rt.Sphere()])


SUMS = [regression, springs, springs, pose_graph, angles_between_rows]
