"""Steps of SGD with momentum and of Adam, beside Geoopt's fastest variant of each manifold."""

import geoopt
import torch

import torchrtr as rt

from .timing import (
    DEFAULT,
    Times,
    best_threads,
    header,
    in_turns,
    require_agreement,
    row,
    summarize,
    timed,
)

STEPS = 10
STIEFEL = [geoopt.EuclideanStiefel(), geoopt.CanonicalStiefel(), geoopt.EuclideanStiefelExact()]
# Ours, Geoopt's variants (the first has our metric), the number of parameters, and their shape.
CASES = {
    "64 Stiefel 64×16": (rt.Stiefel(), STIEFEL, 64, (64, 16)),
    "8 Stiefel 512×128": (rt.Stiefel(), STIEFEL, 8, (512, 128)),
    "Sphere 50,000×64": (rt.Sphere(), [geoopt.Sphere(), geoopt.SphereExact()], 1, (50_000, 64)),
    "Poincaré 50,000×16": (
        rt.PoincareBall(),
        [geoopt.PoincareBall(), geoopt.PoincareBallExact()],
        1,
        (50_000, 16),
    ),
}
METHODS = {
    "SGD": (rt.RiemannianSGD, geoopt.optim.RiemannianSGD, {"lr": 1e-2, "momentum": 0.9}),
    "Adam": (rt.RiemannianAdam, geoopt.optim.RiemannianAdam, {"lr": 1e-2}),
}


def stepper(parameters, optimizer, gradients):
    """Only `step` is timed. The gradients are copied first, since Geoopt may write to them."""
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient.clone()

    def steps():
        for _ in range(STEPS):
            optimizer.step()
        return parameters

    return steps


def compare(case, method, rounds):
    (manifold, variants, count, shape), (make_ours, make_theirs, options) = (
        CASES[case],
        METHODS[method],
    )
    starts = [manifold.random(shape) for _ in range(count)]
    # Each matrix or row has a gradient of about unit norm.
    gradients = [
        torch.randn(shape) / (shape[1] * (shape[0] if count > 1 else 1)) ** 0.5 for _ in starts
    ]

    def ours():
        parameters = [rt.ManifoldParameter(x, manifold) for x in starts]
        return stepper(parameters, make_ours(parameters, **options), gradients)

    def theirs(variant):
        parameters = [geoopt.ManifoldParameter(x.clone(), manifold=variant) for x in starts]
        optimizer = make_theirs(parameters, **options)
        if method == "SGD":  # Geoopt would count the first gradient twice; torch and we do not.
            optimizer.state.update({p: {"momentum_buffer": torch.zeros(shape)} for p in parameters})
        return stepper(parameters, optimizer, gradients)

    def decrease(steps):
        return sum(
            ((x - p.data) * g).sum().item()
            for x, p, g in zip(starts, steps(), gradients, strict=True)
        )

    require_agreement(case, 1, decrease(theirs(variants[0])) / decrease(ours()), 0.02)
    fastest = min(variants, key=lambda variant: timed(theirs(variant))[0])
    peer, us = theirs(fastest), ours()
    us()
    times = in_turns(
        {"ours": (us, DEFAULT), "theirs": (peer, best_threads(peer, uses_numpy=False))}, rounds
    )
    return [Times([s / STEPS for s in each.seconds], None) for each in times.values()], type(
        fastest
    ).__name__


def run(arguments):
    header("Training steps", "case", "torchrtr", "Geoopt", "its variant", "ratio")
    ratios = {}
    for case in CASES:
        for method in METHODS:
            torch.manual_seed(arguments.seed)
            (us, peer), variant = compare(case, method, arguments.rounds)
            ratio = ratios[f"{case}, {method}"] = peer.median / us.median
            row(f"{case}, {method}", us, peer, variant, f"{ratio:.1f}×")
    return summarize(ratios)
