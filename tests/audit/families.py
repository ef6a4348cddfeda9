"""Random problems in natural units, and the disguises that must not change their answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize
import torch

import torchrtr as rt

from helpers.cases import CASES
from helpers.problems import F64

FLAT = rt.Euclidean()


@dataclass
class Problem:
    """`cost(*points)` follows its arguments' dtype. All data is exact in float32."""

    cost: Callable
    starts: list
    manifolds: list = field(default_factory=lambda: [FLAT])
    optimum: float | None = None  # Known where every second-order point has this cost.
    terms: float = 0.0  # The size of terms that cancel unseen, such as the 1 in 1 − cos x.


def exact(array):
    return torch.as_tensor(array).float().double()


def like(data, x):
    return data.to(x.dtype.to_real() if not data.is_complex() else x.dtype)


def orthogonal(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def dimension(rng):
    """Mostly small; one in fifty is too large for a dense Hessian."""
    return int(rng.integers(260, 400) if rng.random() < 0.02 else rng.integers(1, 13))


def features(rng, n):
    """Correlated columns with offsets, as raw data has them. Some problems repeat a column."""
    data = rng.normal(size=(3 * n + 10, n)) * np.logspace(0, -rng.uniform(0, 2), n)
    data = data @ orthogonal(rng, n) + rng.normal(size=n) * rng.choice([0, 1, 10])
    if n > 2 and rng.random() < 0.15:
        data[:, -1] = data[:, 0]
    return exact(data)


def least_squares(rng):
    data = features(rng, n := dimension(rng))
    targets = exact(
        data.numpy() @ rng.normal(size=n) + rng.choice([0, 0.01, 1]) * rng.normal(size=len(data))
    )
    solution = np.linalg.lstsq(data.numpy(), targets.numpy(), rcond=1e-12)[0]

    def cost(y):
        return (like(data, y) @ y - like(targets, y)).square().mean()

    start = exact(rng.normal(size=n) * rng.choice([0, 1, 100]))
    return Problem(cost, [start], optimum=cost(torch.tensor(solution)).item())


def logistic_regression(rng):
    data = features(rng, n := dimension(rng))
    signs, ridge = exact(rng.choice([-1.0, 1.0], len(data))), 2.0 ** -int(rng.integers(4, 14))

    def cost(y):
        margins = like(signs, y) * (like(data, y) @ y)
        return -torch.nn.functional.logsigmoid(margins).mean() + ridge * y @ y

    return Problem(cost, [exact(rng.normal(size=n) * rng.choice([0, 1]))])


def rosenbrock(rng):
    def cost(y):
        return (100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2).sum()

    return Problem(cost, [exact(rng.normal(size=rng.integers(2, 4)))], optimum=0.0)


def wells(rng):
    """Double wells beside stiff directions, from the saddle or near it."""
    n = dimension(rng)
    basis = exact(orthogonal(rng, n) if rng.random() < 0.5 else np.eye(n))
    weights, count = exact(10 ** rng.uniform(0, 3, n)), int(rng.integers(1, min(n, 3) + 1))

    def cost(y):
        z, w = like(basis, y) @ y, like(weights, y)
        return (z[:count] ** 2 - 1).square().sum() + w[count:] @ z[count:] ** 2

    return Problem(cost, [exact(rng.normal(size=n) * rng.choice([0, 0, 1e-3]))], optimum=0.0)


def cosines(rng):
    """From the maximum or anywhere. Near the optimum, the terms cancel."""
    n = int(rng.integers(1, 6))
    start = exact(rng.normal(size=n) * rng.choice([0, 1]))
    return Problem(lambda y: (1 + y.cos()).sum(), [start], optimum=0.0, terms=n)


def rings(rng):
    """A whole sphere of minima around a bump, beside stiff directions; from the top or anywhere."""
    n = dimension(rng) + 1
    count, is_bell = int(rng.integers(2, min(n, 4) + 1)), rng.random() < 0.5
    basis = exact(orthogonal(rng, n) if rng.random() < 0.5 else np.eye(n))
    weights = exact(10 ** rng.uniform(0, 2, n - count))

    def cost(y):
        z = like(basis, y) @ y
        square = z[:count] @ z[:count]
        bump = (-square / 2).exp() + square / 128 if is_bell else (square - 1) ** 2
        return bump + like(weights, y) @ z[count:] ** 2

    start = exact(rng.normal(size=n) * rng.choice([0, 0, 1]))
    return Problem(cost, [start], optimum=(1 + math.log(64)) / 64 if is_bell else 0.0)


def rigid_fit(rng):
    """The motion that aligns two noisy clouds, which lie up to 1,000 of their widths away."""
    n = int(rng.integers(2, 4))
    source = exact(rng.normal(size=(30, n)) + 10 ** rng.uniform(0, 3))
    turn = orthogonal(rng, n)
    turn[:, 0] *= np.linalg.det(turn)
    target = exact(source.numpy() @ turn.T + 1 + 0.01 * rng.normal(size=source.shape))

    def cost(pose):
        moved = like(source, pose) @ pose[:n, :n].T + pose[:n, n]
        return (moved - like(target, pose)).square().mean()

    # Kabsch's closed form. The clouds are so alike that the best orthogonal matrix is a rotation.
    left, _, right = torch.linalg.svd((target - target.mean(0)).T @ (source - source.mean(0)))
    best = torch.eye(n + 1, dtype=F64)
    best[:n, :n] = left @ right
    best[:n, n] = target.mean(0) - best[:n, :n] @ source.mean(0)
    start = torch.eye(n + 1, dtype=F64)
    return Problem(cost, [start], [rt.SpecialEuclidean()], cost(best).item())


def eigenvectors(rng):
    """The lowest subspace of a covariance in mixed units, from a saddle or anywhere."""
    n = dimension(rng) + 2
    rank = 1 if n > 100 else int(rng.integers(1, min(n, 4)))
    data = rng.normal(size=(3 * n, n)) * 10 ** rng.uniform(0, rng.choice([0, 1, 3]), n)
    matrix = exact(data.T @ data / (3 * n))
    vectors = torch.linalg.eigh(matrix).eigenvectors
    start = (
        vectors[:, rng.permutation(n)[:rank]]
        if rng.random() < 0.5
        else exact(orthogonal(rng, n)[:, :rank])
    )
    manifold = [rt.Grassmann(), rt.Stiefel(), rt.Sphere(dim=0)][rng.integers(3 if rank == 1 else 2)]

    def cost(x):
        return (x * (like(matrix, x) @ x)).sum()

    return Problem(cost, [start], [manifold], cost(vectors[:, :rank]).item())


def fit_on_a_manifold(rng):
    """A weighted fit on any manifold, to a target on it or off it, coupled to free variables."""
    case = CASES[rng.integers(len(CASES))]
    start, goal = (case.point(int(seed)) for seed in rng.integers(2**31, size=2))
    target = case.features(goal)
    target = target * exact(1 + rng.choice([0, 0.03]) * rng.normal(size=target.shape))
    target = target.to(case.dtype(torch.float32)).to(case.dtype())
    weights = exact(10 ** rng.uniform(0, rng.choice([0, 1, 3]), target.shape))
    coupling = exact(rng.normal(size=(2, target.numel())))

    def cost(x, y):
        error = case.features(x) - like(target, x)
        pull = like(coupling, y) @ error.real.flatten()
        return (like(weights, y) * (error.conj() * error).real).sum() + (
            y - pull - 1
        ).square().sum()

    return Problem(cost, [start, exact(rng.normal(size=2))], [case.manifold, FLAT])


def bounded_least_squares(rng):
    """Some bounds are infinite or equal. Where the fit is exact, walls have no multiplier."""
    data = features(rng, n := dimension(rng) + 1)
    lower, upper = exact(-rng.random(n) * rng.choice([0, 1], n)), exact(rng.random(n) + 0.1)
    lower[rng.random(n) < 0.2], upper[rng.random(n) < 0.2] = -math.inf, math.inf
    is_fixed = torch.from_numpy(rng.random(n) < 0.1) & lower.isfinite()
    upper[is_fixed] = lower[is_fixed]
    lower[0], upper[0], is_fixed[0] = -math.inf, math.inf, False  # So that no face is empty.
    truth = torch.from_numpy(rng.normal(size=n))
    truth = truth.clamp(lower, upper) if rng.random() < 0.3 else truth
    targets = exact(data @ truth + exact(rng.choice([0, 0.01, 1]) * rng.normal(size=len(data))))
    free, best = ~is_fixed, lower.where(is_fixed, 0)
    walls = lower[free].numpy(), upper[free].numpy()
    fit = scipy.optimize.lsq_linear(data[:, free], targets - data @ best, walls, "bvls", 1e-15)
    best[free] = torch.from_numpy(fit.x)

    def cost(y):
        return (like(data, y) @ y - like(targets, y)).square().mean()

    start = exact(rng.normal(size=n) * rng.choice([0, 1, 100])).clamp(lower, upper)
    return Problem(cost, [start], [rt.Box(lower, upper)], cost(best).item())


def wells_in_a_corner(rng):
    """Double wells from their saddle, which lies on a wall. The other wall may cut a well off."""
    n = int(rng.integers(1, 7))
    ends = exact(rng.choice([0.5, 1, 2, math.inf], n) * rng.choice([-1, 1], n))
    lower, upper = (
        torch.cat([side, exact([end])])
        for side, end in ((ends.clamp_max(0), -math.inf), (ends.clamp_min(0), math.inf))
    )
    weight = float(exact(10 ** rng.uniform(0, 2)))

    def cost(y):
        return (y[:n] ** 2 - 1).square().sum() + weight * (y[n] - y[:n].sum()) ** 2

    optimum = (ends.abs().clamp_max(1) ** 2 - 1).square().sum().item()
    start = torch.cat([torch.zeros(n, dtype=F64), exact(rng.normal(size=1) * rng.choice([0, 1]))])
    return Problem(cost, [start], [rt.Box(lower, upper)], optimum)


WITH_BOUNDS = [bounded_least_squares, bounded_least_squares, wells_in_a_corner]
FAMILIES = [least_squares, logistic_regression, rosenbrock, wells, cosines, eigenvectors]
FAMILIES += [rings, rigid_fit, *[fit_on_a_manifold] * 4]


class Disguise:
    """The problem as a solver gets it: in a dtype, other units and origins, scaled and shifted."""

    def __init__(self, problem, real, rng):
        self.problem, self.real = problem, real
        digits = 7 if real == torch.float32 else 16
        self.units, self.origins, self.parameters = [], [], []
        for k, (start, manifold) in enumerate(zip(problem.starts, problem.manifolds, strict=True)):
            unit, origin = torch.ones((), dtype=F64), torch.zeros((), dtype=F64)
            if manifold is FLAT or isinstance(manifold, rt.Box):
                spread = rng.choice([0, 2, digits // 2 + 1])
                unit = exact(10 ** (rng.uniform(-spread, spread, start.shape) + rng.uniform(-2, 2)))
                far = 10 ** rng.uniform(0, digits - 4, start.shape) * rng.choice(
                    [-1, 0, 1], start.shape
                )
                origin = exact(unit.numpy() * far * rng.choice([0, 1]))
            self.units.append(unit)
            self.origins.append(origin)
            stored = (origin + unit * start).to(real.to_complex() if start.is_complex() else real)
            if isinstance(manifold, rt.Box):  # The problem gets the walls as they were rounded.
                walls = [
                    (origin + unit * each).to(real) for each in (manifold.lower, manifold.upper)
                ]
                manifold = rt.Box(*walls)
                problem.manifolds[k] = rt.Box(*((each.double() - origin) / unit for each in walls))
            self.parameters.append(rt.ManifoldParameter(stored, manifold))
        self.scale = float(np.float32(10 ** rng.uniform(-8, 8))) if rng.random() < 0.5 else 1.0
        self.shift = (
            float(np.float32(10 ** rng.uniform(0, digits - 4))) if rng.random() < 0.25 else 0.0
        )
        far = math.floor(10 ** rng.uniform(2, digits)) if rng.random() < 0.25 else None
        self.unrelated = [] if far is None else [torch.nn.Parameter(torch.tensor(far, dtype=real))]
        self._far = [parameter.detach().clone() for parameter in self.unrelated]

    def natural(self, stored):
        triples = zip(stored, self.origins, self.units, strict=True)
        return [(x - like(origin, x)) / like(unit, x) for x, origin, unit in triples]

    def cost(self, stored):
        """Of a value for each parameter, the unrelated one included."""
        count = len(self.parameters)
        cost = self.problem.cost(*self.natural(stored[:count]))
        cost = cost + sum((t - far) ** 2 for t, far in zip(stored[count:], self._far, strict=True))
        return self.scale * (cost + self.shift)

    def closure(self, stored=None):
        """The cost of the parameters, or of other values for those that matter."""
        return self.cost([*(stored or self.parameters), *self.unrelated])
