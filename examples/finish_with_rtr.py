"""Finish training a small network: RTR and Adam get the same start and the same time."""

import argparse
import copy
import math
import time

import torch
from matplotlib.figure import Figure
from torch import nn

from torchrtr import RTR, Oblique, RiemannianAdam, constrain

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=3.0)
parser.add_argument("--plot", default="finish_with_rtr.png")
arguments = parser.parse_args()

torch.manual_seed(0)
inputs = torch.randn(500, 5, dtype=torch.float64)
targets = inputs[:, :1].sin() * inputs[:, 1:2] + 0.1 * torch.randn(500, 1)
trained = nn.Sequential(nn.Linear(5, 12), nn.Tanh(), nn.Linear(12, 1)).double()
constrain(trained[0], "weight", Oblique())


def cost_of(model):
    return lambda: (
        nn.functional.mse_loss(model(inputs), targets)
        + 1e-4 * sum(parameter.square().sum() for parameter in model.parameters())
    )


def finish(make_optimizer, seconds):
    """The seconds and the gradient norm at each iteration."""
    model, curve = copy.deepcopy(trained), []
    optimizer, started = make_optimizer(model.parameters()), time.perf_counter()
    optimizer.minimize(
        cost_of(model),
        max_iter=10**9,
        max_time=seconds,
        callback=lambda record: curve.append((time.perf_counter() - started, record.grad_norm)),
    )
    return curve


RiemannianAdam(trained.parameters(), lr=1e-2).minimize(cost_of(trained), max_iter=500)

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
contenders = {"RTR": lambda parameters: RTR(parameters, eps_g=1e-12, eps_h=math.inf)}
for lr in (1e-2, 1e-3, 1e-4):
    contenders[f"Adam, lr {lr:g}"] = lambda parameters, lr=lr: RiemannianAdam(parameters, lr)
for label, make_optimizer in contenders.items():
    seconds, norms = zip(*finish(make_optimizer, arguments.seconds), strict=True)
    print(f"smallest gradient norm, {label}: {min(norms):.1e}")
    axes.semilogy(seconds, norms, label=label, linewidth=1)
axes.set(xlabel="seconds", ylabel="gradient norm", title="After 500 steps of Adam")
axes.legend()
figure.savefig(arguments.plot)
