"""Steps of SGD with momentum and of Adam, beside Geoopt and POGO, on shapes drawn from the seed."""

import math
import random
from typing import NamedTuple

import geoopt
import pogo
import pogo.base
import torch

import torchrtr as rt

from .report import Table
from .timing import DEFAULT, best_threads, in_turns, require_agreement, timed

# Geoopt's variants of each manifold. The first has our metric, and the fastest is timed.
VARIANTS = {
    rt.Sphere(): [geoopt.Sphere(), geoopt.SphereExact()],
    rt.PoincareBall(): [geoopt.PoincareBall(), geoopt.PoincareBallExact()],
    rt.Hyperboloid(): [geoopt.Lorentz()],
}
METHODS = {"SGD": {"lr": 1e-2, "momentum": 0.9}, "Adam": {"lr": 1e-2}}
TABLE_ROWS = 80_000


class Case(NamedTuple):
    """So many parameters of one shape. A sparse gradient has `touched` rows."""

    manifold: rt.Manifold
    count: int
    shape: tuple
    touched: int = 0

    def __str__(self):
        name = "" if self.manifold == rt.Stiefel() else f"{type(self.manifold).__name__} "
        before = (
            f"{self.touched:,} rows of " if self.touched else f"{self.count} of " * (self.count > 1)
        )
        return before + name + "×".join(f"{size:,}" for size in self.shape)

    def gradient(self):
        """Each matrix or row has one of about unit norm."""
        if not self.touched:
            entries = math.prod(self.shape[-2 if self.manifold == rt.Stiefel() else -1 :])
            return torch.randn(self.shape) / entries**0.5
        rows, width = torch.randint(self.shape[0], (1, self.touched)), self.shape[1]
        values = torch.randn(self.touched, width) / width**0.5
        return torch.sparse_coo_tensor(rows, values, self.shape, check_invariants=True)


def spread(rng, low, high, count):
    """One size from each of so many equal parts of the range, on a logarithmic scale."""
    return [round(low * (high / low) ** ((k + rng.random()) / count)) for k in range(count)]


def frames(rng):
    for short in [2, *spread(rng, 3, 768, 8), 1024]:
        long = min(short * rng.choice([1, 2, 4]), 1024)
        shape = rng.choice([(long, short), (short, long)])
        count = max(spread(rng, 2**15, 2**19, 1)[0] // (long * short), 1)
        is_stacked = count > 100 or (count > 1 and rng.random() < 0.5)
        yield Case(rt.Stiefel(), *((1, (count, *shape)) if is_stacked else (count, shape)))


def dense_rows(rng):
    for manifold in rt.Sphere(), rt.PoincareBall():
        for width in spread(rng, 2, 768, 4):
            yield Case(manifold, 1, (spread(rng, 2**16, 2**22, 1)[0] // width, width))


def sparse_rows(rng):
    for manifold in rt.Sphere(), rt.PoincareBall(), rt.Hyperboloid():
        widths = rng.sample(spread(rng, 3, 200, 3), 3)
        for touched, width in zip(spread(rng, 10**2, 10**4, 3), widths, strict=True):
            yield Case(manifold, 1, (TABLE_ROWS, width), touched)


class Steps:
    """Only `step` is timed. Each contender has its own gradients, which a peer may write to."""

    def __init__(self, case, parameters, optimizer, gradients):
        self.parameters, self._optimizer = parameters, optimizer
        # A round must outlast the milliseconds in which idle threads wake up.
        entries = case.touched * case.shape[1] or case.count * math.prod(case.shape)
        self.count = 4 if min(case.shape[-2:]) > 500 else 2 * min(max(4, 2**21 // entries), 32)
        # A constant gradient would take a hyperbolic point to the rim, so its sign alternates.
        self._gradients = [[sign * each for each in gradients] for sign in (1, -1)]

    def __call__(self):
        for k in range(self.count):
            for parameter, gradient in zip(self.parameters, self._gradients[k % 2], strict=True):
                parameter.grad = gradient
            self._optimizer.step()
        return self.parameters


def contenders(case, method):
    """Ours, and its peers."""
    manifold, options = case.manifold, METHODS[method]
    starts = [manifold.random(case.shape) for _ in range(case.count)]
    gradients = [case.gradient() for _ in starts]

    def ours():
        parameters = [rt.ManifoldParameter(x, manifold) for x in starts]
        optimizer = getattr(rt, f"Riemannian{method}")(parameters, **options)
        return Steps(case, parameters, optimizer, gradients)

    def with_geoopt(variant):
        parameters = [geoopt.ManifoldParameter(x.clone(), manifold=variant) for x in starts]
        name = f"{'Sparse' * bool(case.touched)}Riemannian{method}"
        optimizer = getattr(geoopt.optim, name)(parameters, **options)
        if method == "SGD":  # Geoopt would count the first gradient twice; torch and we do not.
            optimizer.state.update(
                {p: {"momentum_buffer": torch.zeros_like(p)} for p in parameters}
            )
        return Steps(case, parameters, optimizer, gradients)

    def with_pogo():
        """In its own layout: stacks of wide matrices."""
        stacks = ([x.view(-1, *case.shape[-2:]) for x in xs] for xs in (starts, gradients))
        is_tall = case.shape[-2] > case.shape[-1]
        points, slopes = ([x.mT.contiguous() if is_tall else x for x in xs] for xs in stacks)
        parameters = [torch.nn.Parameter(x.clone()) for x in points]
        base = pogo.base.SGD(options["momentum"]) if method == "SGD" else pogo.base.VectorAdam()
        return Steps(case, parameters, pogo.POGO(parameters, base, options["lr"]), slopes)

    def decrease(steps):
        steps.count = 1
        triples = zip(starts, steps(), gradients, strict=True)
        return sum(((x - p.data) * g.to_dense()).sum().item() for x, p, g in triples)

    if manifold == rt.Stiefel():
        return [ours(), with_pogo()]
    variants = VARIANTS[manifold]
    require_agreement(case, 1, decrease(with_geoopt(variants[0])) / decrease(ours()), 0.02)
    return [ours(), min(map(with_geoopt, variants), key=lambda steps: timed(steps)[0])]


def compare(case, method, rounds):
    us, peer = contenders(case, method)
    us()
    race = {"ours": (us, DEFAULT), "theirs": (peer, best_threads(peer, uses_numpy=False))}
    ours, theirs = (each.per(us.count) for each in in_turns(race, rounds).values())
    assert all(map(case.manifold.contains, us.parameters))
    return ours, theirs.over(ours)


KINDS = [
    ("Stiefel steps", frames, "POGO"),
    ("Dense steps on rows", dense_rows, "Geoopt"),
    ("Sparse steps", sparse_rows, "Geoopt"),
]


def run(arguments):
    tables = []
    for title, cases, peer in KINDS:
        tables.append(table := Table(title, ["case", "torchrtr", f"over {peer}"], f"over {peer}"))
        for case in cases(random.Random(arguments.seed)):
            for method in METHODS:
                torch.manual_seed(arguments.seed)
                table.add(f"{case}, {method}", *compare(case, method, arguments.rounds))
    return tables
