"""The cost of the λmin test, of logging, of the solver's own work, and of a constrained layer."""

import math
import tempfile

import torch
from torch import nn

import torchrtr as rt

from . import closures, problems
from .report import Table
from .timing import DEFAULT, in_turns


def logged(problem, start, **options):
    def solve():
        parameters = [
            rt.ManifoldParameter(x, part[0]) for x, part in zip(start, problem.parts, strict=True)
        ]
        optimizer = rt.RTR(parameters, closures.TOLERANCE, math.inf)
        with (
            tempfile.TemporaryDirectory() as folder,
            rt.TensorBoardLogger(optimizer, folder, **options),
        ):
            optimizer.minimize(lambda: problem.cost(*parameters))

    return solve


def autograd_alone(problem, start, result):
    """The forward passes, gradients and Hessian products of that run, without any solver."""

    def work():
        leaves = [x.clone().requires_grad_() for x in start]
        for call in range(result.cost_evaluations):
            loss = problem.cost(*leaves)
            if call < result.gradient_evaluations:
                gradients = torch.autograd.grad(loss, leaves, create_graph=True)
        for _ in range(result.hessian_evaluations):
            torch.autograd.grad(gradients, leaves, start, retain_graph=True)

    return work


def training(orthogonal, shape):
    layer, inputs = nn.Linear(*shape), torch.randn(256, shape[0])
    if orthogonal == "torchrtr":
        rt.constrain(layer, "weight", rt.Stiefel())
    elif orthogonal:
        nn.utils.parametrizations.orthogonal(layer, orthogonal_map=orthogonal)
    make = rt.RiemannianSGD if orthogonal == "torchrtr" else torch.optim.SGD
    optimizer = make(layer.parameters(), lr=0.01, momentum=0.9)

    def steps():
        for _ in range(20):
            optimizer.zero_grad()
            (layer(inputs) - inputs[:, : shape[1]]).square().mean().backward()
            optimizer.step()

    steps()
    return steps


def run(arguments):
    columns = ["case", "solve", "outside autograd", "with the λmin test", "with logging"]
    extras = Table("Overheads of RTR", [*columns, "with the λmin curve"])
    for build in (problems.rayleigh, problems.brockett, problems.pca, problems.condensate):
        torch.manual_seed(arguments.seed)
        problem = build()
        start = problem.start()
        works = [
            plain := closures.ours(problem, start),
            autograd_alone(problem, start, plain()),
            closures.ours(problem, start, eps_h=1e-6),
            logged(problem, start, lambda_min_every=0),
            logged(problem, start),
        ]
        works[3]()
        solve, autograd, *others = in_turns(
            {k: (w, DEFAULT) for k, w in enumerate(works)}, arguments.rounds
        ).values()
        extras.add(
            problem.name,
            solve,
            f"{1 - autograd.median / solve.median:.0%}",
            *(each.over(solve, is_cost=True) for each in others),
        )

    columns = ["weight", "unconstrained", "torchrtr", "`parametrizations.orthogonal`"]
    layers = Table("A whole step of a Linear layer", [*columns, "its fastest map", "ratio"])
    for shape in ((512, 128), (256, 256)):
        maps = ["householder", "cayley", "matrix_exp"]
        times = in_turns(
            {key: (training(key, shape), DEFAULT) for key in [None, "torchrtr", *maps]},
            arguments.rounds,
        )
        times = {key: each.per(20) for key, each in times.items()}
        fastest = min(maps, key=lambda key: times[key].median)
        layers.add(
            f"{shape[1]}×{shape[0]}",
            times[None],
            times["torchrtr"],
            times[fastest],
            fastest,
            times[fastest].over(times["torchrtr"]),
        )
    return [extras, layers]
