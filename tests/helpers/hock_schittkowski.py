"""Problems of Hock and Schittkowski, "Test examples for nonlinear programming codes" (1981).

Each is restated from its formulas, under its number there. Constraints are h = 0 and g ≥ 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

INF, ROOT2, ROOT3 = math.inf, math.sqrt(2), math.sqrt(3)


class Problem(NamedTuple):
    """The functions take the entries of x one by one. `optimum` is the lowest cost known."""

    start: list
    optimum: float
    f: Callable
    h: Callable | None = None
    g: Callable | None = None
    lower: object = -INF
    upper: object = INF

    def cost(self, x):
        return self.f(*x)

    def equality(self, x):
        return torch.stack(self.h(*x)) if self.h else x[:0]

    def inequality(self, x):
        """In the package's convention, ≤ 0."""
        return -torch.stack(self.g(*x)) if self.g else x[:0]

    def walls(self, x):
        return torch.cat([x.new_tensor(self.lower) - x, x - x.new_tensor(self.upper)])


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def wood(a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def blending(a, b, c):
    return -32.174 * (
        255 * ((a + b + c + 0.03) / (0.09 * a + b + c + 0.03)).log()
        + 280 * ((b + c + 0.03) / (0.07 * b + c + 0.03)).log()
        + 290 * ((c + 0.03) / (0.13 * c + 0.03)).log()
    )


def free_energy(*amounts):
    x = torch.stack(amounts)
    energies = [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
    return x @ ((x / x.sum()).log() - x.new_tensor(energies))


def atoms(*x):
    return [
        x[0] + 2 * x[1] + 2 * x[2] + x[5] + x[9] - 2,
        x[3] + 2 * x[4] + x[5] + x[6] - 1,
        x[2] + x[6] + x[7] + 2 * x[8] + x[9] - 1,
    ]


def logarithms(*entries):
    x = torch.stack(entries)
    return ((x - 2).log() ** 2 + (10 - x).log() ** 2).sum() - x.prod() ** 0.2


# fmt: off
PROBLEMS = {
    1: Problem([-2, 1], 0, rosenbrock, lower=[-INF, -1.5]),
    3: Problem([10, 1], 0, lambda a, b: b + 1e-5 * (b - a) ** 2, lower=[-INF, 0]),
    4: Problem([1.125, 0.125], 8 / 3, lambda a, b: (a + 1) ** 3 / 3 + b, lower=[1, 0]),
    5: Problem([0, 0], -ROOT3 / 2 - math.pi / 3,
        lambda a, b: (a + b).sin() + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        lower=[-1.5, -3], upper=[4, 3]),
    6: Problem([-1.2, 1], 0, lambda a, b: (1 - a) ** 2, h=lambda a, b: [10 * (b - a**2)]),
    7: Problem([2, 2], -ROOT3, lambda a, b: (1 + a**2).log() - b,
        h=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    8: Problem([2, 1], -1, lambda a, b: 0 * a - 1, h=lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    10: Problem([-10, 10], -1, lambda a, b: a - b,
        g=lambda a, b: [1 - 3 * a**2 + 2 * a * b - b**2]),
    11: Problem([4.9, 0.1], -8.498464223, lambda a, b: (a - 5) ** 2 + b**2 - 25,
        g=lambda a, b: [b - a**2]),
    12: Problem([0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        g=lambda a, b: [25 - 4 * a**2 - b**2]),
    13: Problem([-2, -2], 1, lambda a, b: (a - 2) ** 2 + b**2,
        g=lambda a, b: [(1 - a) ** 3 - b], lower=0),
    14: Problem([2, 2], 9 - 2.875 * math.sqrt(7), lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        h=lambda a, b: [a - 2 * b + 1], g=lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Problem([-2, 1], 306.5, rosenbrock, g=lambda a, b: [a * b - 1, a + b**2], upper=[0.5, INF]),
    17: Problem([-2, 1], 1, rosenbrock, g=lambda a, b: [b**2 - a, a**2 - b],
        lower=[-0.5, -INF], upper=[0.5, 1]),
    18: Problem([2, 2], 5, lambda a, b: a**2 / 100 + b**2,
        g=lambda a, b: [a * b - 25, a**2 + b**2 - 25], lower=[2, 0], upper=50),
    19: Problem([20.1, 5.84], -6961.81388, lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        g=lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        lower=[13, 0], upper=100),
    21: Problem([-1, -1], -99.96, lambda a, b: a**2 / 100 + b**2 - 100,
        g=lambda a, b: [10 * a - b - 10], lower=[2, -50], upper=50),
    22: Problem([2, 2], 1, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        g=lambda a, b: [2 - a - b, b - a**2]),
    23: Problem([3, 1], 2, lambda a, b: a**2 + b**2,
        g=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
        lower=-50, upper=50),
    24: Problem([1, 0.5], -1, lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * ROOT3),
        g=lambda a, b: [a / ROOT3 - b, a + ROOT3 * b, 6 - a - ROOT3 * b], lower=0),
    26: Problem([-2.6, 2, 2], 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        h=lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Problem([2, 2, 2], 0.04, lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
        h=lambda a, b, c: [a + c**2 + 1]),
    28: Problem([-4, 1, 1], 0, lambda a, b, c: (a + b) ** 2 + (b + c) ** 2,
        h=lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    29: Problem([1, 1, 1], -16 * ROOT2, lambda a, b, c: -a * b * c,
        g=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    30: Problem([1, 1, 1], 1, lambda a, b, c: a**2 + b**2 + c**2,
        g=lambda a, b, c: [a**2 + b**2 - 1], lower=[1, -10, -10], upper=10),
    31: Problem([1, 1, 1], 6, lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2,
        g=lambda a, b, c: [a * b - 1], lower=[-10, 1, -10], upper=[10, 10, 1]),
    32: Problem([0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
        h=lambda a, b, c: [1 - a - b - c], g=lambda a, b, c: [6 * b + 4 * c - a**3 - 3], lower=0),
    33: Problem([0, 0, 3], ROOT2 - 6, lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
        g=lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4],
        lower=0, upper=[INF, INF, 5]),
    34: Problem([0, 1.05, 2.9], -math.log(math.log(10)), lambda a, b, c: -a,
        g=lambda a, b, c: [b - a.exp(), c - b.exp()], lower=0, upper=[100, 100, 10]),
    35: Problem([0.5, 0.5, 0.5], 1 / 9,
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
        g=lambda a, b, c: [3 - a - b - 2 * c], lower=0),
    36: Problem([10, 10, 10], -3300, lambda a, b, c: -a * b * c,
        g=lambda a, b, c: [72 - a - 2 * b - 2 * c], lower=0, upper=[20, 11, 42]),
    37: Problem([10, 10, 10], -3456, lambda a, b, c: -a * b * c,
        g=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], lower=0, upper=42),
    38: Problem([-3, -1, -3, -1], 0, wood, lower=-10, upper=10),
    39: Problem([2, 2, 2, 2], -1, lambda a, b, c, d: -a,
        h=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Problem([0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
        h=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    41: Problem([2] * 4, 52 / 27, lambda a, b, c, d: 2 - a * b * c,
        h=lambda a, b, c, d: [a + 2 * b + 2 * c - d], lower=0, upper=[1, 1, 1, 2]),
    43: Problem([0] * 4, -44,
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        g=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    44: Problem([0] * 4, -15, lambda a, b, c, d: a - b - c - a * c + a * d + b * c - b * d,
        g=lambda a, b, c, d: [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b,
            8 - 2 * c - d, 8 - c - 2 * d, 5 - c - d], lower=0),
    45: Problem([2] * 5, 1, lambda *x: 2 - math.prod(x) / 120, lower=0, upper=[1, 2, 3, 4, 5]),
    62: Problem([0.7, 0.2, 0.1], -26272.51449, blending, h=lambda *x: [sum(x) - 1],
        lower=0, upper=1),
    63: Problem([2, 2, 2], 961.7151721, lambda a, b, c: 1000 - a * (a + b + c) - 2 * b**2 - c**2,
        h=lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], lower=0),
    64: Problem([1, 1, 1], 6299.842428,
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        g=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], lower=1e-5),
    65: Problem([-5, 5, 0], 0.9535288567,
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        g=lambda a, b, c: [48 - a**2 - b**2 - c**2], lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5]),
    71: Problem([1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
        h=lambda *x: [sum(each**2 for each in x) - 40], g=lambda *x: [math.prod(x) - 25],
        lower=1, upper=5),
    110: Problem([9] * 10, -45.77846971, logarithms, lower=2.001, upper=9.999),
    112: Problem([0.1] * 10, -47.76109086, free_energy, h=atoms, lower=1e-6),
}
# fmt: on
