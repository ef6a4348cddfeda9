"""What each of two gloo processes does for test_distributed.py: ranks.py RANK FOLDER."""

import os
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchrtr as rt

from helpers.networks import spd_network
from helpers.optimizers import ALONG_GRADIENTS, CLOSURE
from helpers.problems import diagonal_saddle, randn, without_double_backward

INPUTS = randn(30, 4)
UNEVEN, EVEN = INPUTS.tensor_split([7]), INPUTS.chunk(2)


def build(seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 1)).double()
    rt.constrain(model[0], "weight", rt.Stiefel())
    return model


def loss(model, inputs):
    return (model(inputs) - inputs[:, :1].sin()).square().mean()


def train(make, model, inputs, **options):
    optimizer = make(model.parameters(), **options)
    for _ in range(3):
        optimizer.step(lambda: loss(model, inputs))
    if make in CLOSURE.values():
        optimizer.minimize(lambda: loss(model, inputs), max_iter=4)
    return [parameter.data for parameter in model.parameters()]


def train_on_covariances(model, parts):
    """Each part of the inputs is normalized by itself, as on a rank."""
    optimizer = rt.RiemannianSGD(model.parameters(), 0.1)
    batches = [torch.eye(4) + each[:, :, None] * each[:, None] for each in parts]
    for _ in range(2):
        optimizer.step(lambda: sum(model(x).square().mean() for x in batches) / len(batches))
    return [parameter.data for parameter in model.parameters()]


def error_of(action):
    try:
        action()
    except (ValueError, TypeError, RuntimeError) as error:
        return str(error)
    return "no error"


def one_sided(rank, folder, group):
    """Things that happen on one rank only, after which both must still agree."""
    found = {}
    x, cost = diagonal_saddle(torch.linspace(1, 5, 300), at=4)
    optimizer = rt.RTR([x], process_group=group)
    with rt.TensorBoardLogger(optimizer, folder / f"log{rank}", lambda_min_every=4):
        result = optimizer.minimize(lambda: 2 * rank * cost() + 0 * x.sum())
    found["saddle"] = result.status, result.loss, result.hessian_evaluations

    for name, limit in {"callback": lambda r: r.iteration == 2, "max_time": 0}.items():
        model = build()
        optimizer = rt.RTR(model.parameters(), process_group=group)
        result = optimizer.minimize(
            lambda m=model: loss(m, EVEN[rank]), **({name: limit} if rank else {})
        )
        found[name] = result.status, result.iterations

    y, z = (nn.Parameter(torch.tensor([30.0]).double()) for _ in range(2))
    optimizer = rt.RiemannianArmijo([y, z], 100, process_group=group)
    optimizer.minimize(lambda: y - y.log() if rank else (z - 2) ** 2)
    found["nan and unused"] = round(y.item(), 5), round(z.item(), 5)

    points = rt.ManifoldParameter(randn(4, 3), rt.Oblique())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = rt.RTR([points], process_group=group).minimize(
            lambda: (
                2 * torch.pdist(without_double_backward(points)).reciprocal().sum()
                if rank
                else 0 * points.sum()
            )
        )
    found["fallback"] = result.status, result.hessian, result.loss

    y.data += rank
    found["drift"] = error_of(lambda: optimizer.step(y.sum))
    return found


def main(rank, folder):
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    group, found = dist.group.WORLD, {}
    for name, make in ALONG_GRADIENTS.items():
        found[name] = train(make, DistributedDataParallel(build(rank)), EVEN[rank])
    for name, make in CLOSURE.items():
        options = {"process_group": group, "shard_weight": len(UNEVEN[rank])}
        found[name] = train(make, build(rank), UNEVEN[rank], **options)
        found[f"wrapped {name}"] = train(
            make, DistributedDataParallel(build()), UNEVEN[rank], **options
        )
    found["no group"] = error_of(
        lambda: train(rt.RTR, DistributedDataParallel(build()), EVEN[rank])
    )
    found["spd"] = train_on_covariances(DistributedDataParallel(spd_network()), [EVEN[rank]])
    found |= one_sided(rank, folder, group)
    torch.save(found, folder / f"{rank}.pt")

    model, accepted = build(), []

    def doomed():
        if rank == 1 and len(accepted) == 2:
            os._exit(3)
        return loss(model, EVEN[rank])

    def keep(_):
        accepted.append([parameter.detach().clone() for parameter in model.parameters()])

    optimizer = rt.RTR(model.parameters(), process_group=group)
    error = error_of(lambda: optimizer.minimize(doomed, callback=keep))
    torch.save((error, accepted, [p.data for p in model.parameters()]), folder / "survivor.pt")
    os._exit(0)  # Without a peer, the process group cannot shut down in order.


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
