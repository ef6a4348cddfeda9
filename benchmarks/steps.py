"""Steps of SGD with momentum and of Adam, beside Geoopt, POGO and an earlier release."""

import geoopt
import pogo
import pogo.base
import torch

import torchrtr as rt

from . import released
from .report import Table
from .timing import DEFAULT, best_threads, in_turns, require_agreement, timed

# Geoopt's variants of each manifold. The first has our metric, and the fastest is timed.
VARIANTS = {
    rt.Stiefel(): [geoopt.EuclideanStiefel()],  # The others are slower by far.
    rt.Sphere(): [geoopt.Sphere(), geoopt.SphereExact()],
    rt.PoincareBall(): [geoopt.PoincareBall(), geoopt.PoincareBallExact()],
}
# The manifold, the number of parameters, and their shape.
ROWS = {
    "Sphere 50,000×64": (rt.Sphere(), 1, (50_000, 64)),
    "Poincaré 50,000×16": (rt.PoincareBall(), 1, (50_000, 16)),
}
FRAMES = {
    "20,000 3×3, stacked": (rt.Stiefel(), 1, (20_000, 3, 3)),
    "64 of 64×16": (rt.Stiefel(), 64, (64, 16)),
    "64 of 64×16, stacked": (rt.Stiefel(), 1, (64, 64, 16)),
    "8 of 512×128": (rt.Stiefel(), 8, (512, 128)),
    "8 of 512×128, stacked": (rt.Stiefel(), 1, (8, 512, 128)),
    "1024×1024": (rt.Stiefel(), 1, (1024, 1024)),
}
METHODS = {"SGD": {"lr": 1e-2, "momentum": 0.9}, "Adam": {"lr": 1e-2}}


class Steps:
    """Only `step` is timed. Each contender has its own gradients, which a peer may write to."""

    def __init__(self, parameters, optimizer, gradients):
        self.parameters, self._optimizer = parameters, optimizer
        # A round must outlast the milliseconds in which idle threads wake up.
        entries = len(parameters) * parameters[0].numel()
        self.count = 3 if min(parameters[0].shape[-2:]) > 1000 else max(16, 2**22 // entries)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient.clone()

    def __call__(self):
        for _ in range(self.count):
            self._optimizer.step()
        return self.parameters


def compare(name, case, method, rounds):
    (manifold, count, shape), options = case, METHODS[method]
    is_frame, starts = manifold == rt.Stiefel(), [manifold.random(shape) for _ in range(count)]
    # Each matrix or row has a gradient of about unit norm.
    gradients = [torch.randn(shape) / (shape[-1] * shape[-2] ** is_frame) ** 0.5 for _ in starts]

    def ours(library, manifold):
        parameters = [library.ManifoldParameter(x, manifold) for x in starts]
        return Steps(
            parameters, getattr(library, f"Riemannian{method}")(parameters, **options), gradients
        )

    def with_geoopt(variant):
        parameters = [geoopt.ManifoldParameter(x.clone(), manifold=variant) for x in starts]
        optimizer = getattr(geoopt.optim, f"Riemannian{method}")(parameters, **options)
        if method == "SGD":  # Geoopt would count the first gradient twice; torch and we do not.
            optimizer.state.update({p: {"momentum_buffer": torch.zeros(shape)} for p in parameters})
        return Steps(parameters, optimizer, gradients)

    def with_pogo():
        """In its own layout: stacks of wide matrices."""
        points, slopes = (
            [x.view(-1, *shape[-2:]).mT.contiguous() for x in xs] for xs in (starts, gradients)
        )
        parameters = [torch.nn.Parameter(x.clone()) for x in points]
        base = pogo.base.SGD(options["momentum"]) if method == "SGD" else pogo.base.VectorAdam()
        return Steps(parameters, pogo.POGO(parameters, base, options["lr"]), slopes)

    def decrease(steps):
        triples = zip(starts, steps(), gradients, strict=True)
        return sum(((x - p.data) * g).sum().item() for x, p, g in triples)

    us, variants = ours(rt, manifold), VARIANTS[manifold]
    require_agreement(name, 1, decrease(with_geoopt(variants[0])) / decrease(us), 0.02)
    peers = [with_geoopt(min(variants, key=lambda variant: timed(with_geoopt(variant))[0]))]
    peers += [with_pogo()] if is_frame else []
    (old := ours(released.package(), released.twin(manifold)))()
    contenders = [
        (us, DEFAULT),
        (old, DEFAULT),
        *((p, best_threads(p, uses_numpy=False)) for p in peers),
    ]
    times = [each.per(us.count) for each in in_turns(dict(enumerate(contenders)), rounds).values()]
    assert all(map(manifold.contains, us.parameters))
    return [times[0], *(each.over(times[0]) for each in reversed(times[1:]))]


def run(arguments):
    tables, last = [], ["over Geoopt", f"over {released.NAME}"]
    for title, cases, ratios in (
        ("Steps on rows", ROWS, last),
        ("Stiefel steps", FRAMES, ["over POGO", *last]),
    ):
        tables.append(table := Table(title, ["case", "torchrtr", *ratios], ratios[0]))
        for name, case in cases.items():
            for method in METHODS:
                torch.manual_seed(arguments.seed)
                table.add(f"{name}, {method}", *compare(name, case, method, arguments.rounds))
    return tables
