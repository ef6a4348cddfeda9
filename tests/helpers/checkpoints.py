"""A small training run that can stop and resume. Run it from tests/:

    python -m helpers.checkpoints write FOLDER    five steps with each optimizer, then checkpoints
    python -m helpers.checkpoints resume FOLDER   five more from those checkpoints

The files in tests/fixtures/format-N come from `write`. They are never written again.
"""

import pickle
import sys
from pathlib import Path

import torch
from torch import nn

import torchrtr as rt

from helpers.optimizers import ALL


def build(name):
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2)).double()
    for parameter in model.parameters():
        parameter.data.view(-1).copy_(torch.arange(1, parameter.numel() + 1).square().sin())
    rt.constrain(model[0], "weight", rt.Stiefel())
    return model, ALL[name](model.parameters())


def train(model, optimizer, steps):
    for step in steps:
        inputs = torch.arange(step, step + 40.0).double().square().cos().view(10, 4)
        optimizer.step(lambda inputs=inputs: (model(inputs) - inputs[:, :2]).square().mean())


def resume(path):
    model, optimizer = build(path.stem)
    stored = torch.load(path)
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    return model, optimizer


def wrapped_adamw(parameters):
    return rt.riemannian(torch.optim.AdamW(parameters, 0.05))


# Runs whose state holds what format 1 lacks: a float32 copy, our header in a foreign state
# dict, and vectors packed for distributed checkpoints.
STACKS = {
    "half": (ALL["Adam"], torch.bfloat16),
    "wrapped": (wrapped_adamw, torch.bfloat16),
    "packed": (ALL["LBFGS"], torch.float64),
}


def stack(name):
    make, dtype = STACKS[name]
    x = rt.ManifoldParameter(torch.ones(5, dtype=dtype), rt.Sphere())
    return x, make([x])


def step_stack(x, optimizer):
    def closure():
        optimizer.zero_grad()
        (loss := (torch.arange(5) * x**3).sum()).backward()
        return loss

    optimizer.step(closure)


def write_stacks(folder):
    runs = {name: stack(name) for name in STACKS}
    for run in [*runs.values()] * 3:
        step_stack(*run)
    states = {name: (x.data, optimizer.state_dict()) for name, (x, optimizer) in runs.items()}
    torch.save(states, folder / "stacks.ckpt")
    (folder / "stacks.pickle").write_bytes(pickle.dumps(runs))


def gated():
    cell = nn.GRUCell(2, 2, dtype=torch.float64)
    cell.weight_hh.data.view(-1).copy_(torch.arange(1, 13).square().sin())
    rt.constrain(cell, "weight_hh", rt.Stiefel(), blocks=3)
    return cell


if __name__ == "__main__":
    torch.set_num_threads(1)
    action, folder = sys.argv[1], Path(sys.argv[2])
    runs = {}
    for name in ALL:
        path = folder / f"{name}.pt"
        model, optimizer = runs[name] = build(name) if action == "write" else resume(path)
        train(model, optimizer, range(5) if action == "write" else range(5, 10))
        torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, path)
    if action == "write":
        parameter = rt.ManifoldParameter(torch.eye(3, 2), rt.Sphere(dim=0), "exp")
        (folder / "objects.pickle").write_bytes(pickle.dumps((parameter, model, optimizer)))
        x = rt.ManifoldParameter(torch.ones(3, dtype=torch.float64), rt.Sphere())
        reports = [
            rt.RTR([x]).minimize(lambda: x[0]),
            rt.lambda_min(x, lambda: x[0]),
            rt.check_gradient(x, lambda: x[1] ** 3 + x[2]),
            rt.check_manifold(rt.Sphere(), torch.ones(3, dtype=torch.float64)),
        ]
        (folder / "runs.pickle").write_bytes(pickle.dumps((runs, reports)))
        write_stacks(folder)
        (folder / "blocks.pickle").write_bytes(pickle.dumps(gated()))
