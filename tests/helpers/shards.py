"""What each gloo process does for test_sharding.py: shards.py RANK SIZE FOLDER."""

import copy
import inspect
import os
import sys
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard

import torchrtr as rt

from helpers.cases import CASES
from helpers.optimizers import ALONG_GRADIENTS, CLOSURE, wrapped
from helpers.ranks import error_of

MAKERS = {
    **ALONG_GRADIENTS,
    "max_step": partial(rt.RiemannianSGD, lr=0.5, max_step=0.05, weight_decay=0.1),
    "decay": wrapped(torch.optim.Adam, lr=0.05, weight_decay=0.1),
}
TOKENS = torch.randint(7, (8, 4), generator=torch.Generator().manual_seed(0))
# FSDP shards neither complex parameters nor scalars.
REAL_CASES = [case for case in CASES if not case.complex]
HAS_IGNORED_PARAMS = "ignored_params" in inspect.signature(fully_shard).parameters
# The FSDP2 of torch 2.6 was not made for the CPU: it lacks these, and cannot gather a second time.
IS_FSDP_OLD = not hasattr(torch.cpu.Stream, "record_event")
if IS_FSDP_OLD:
    torch.cpu.Stream.record_event = lambda _: torch.cpu.Event()
    torch.cpu.Stream.wait_event = lambda *_: None


class Network(nn.Module):
    """No first axis divides evenly, and on the second rank one shard is empty."""

    def __init__(self, constrained=True, dtype=torch.float64):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Embedding(7, 3)
        self.conv, self.filters = nn.Conv1d(4, 5, 2), nn.Conv1d(5, 3, 2)
        self.tall, self.head = nn.Linear(3, 5), nn.Linear(5, 1)
        self.gates = nn.Linear(5, 6)  # The middle one of its three blocks lies on both ranks.
        self.to(dtype)
        if constrained:
            self.constrain()

    def constrain(self):
        for name in ("table", "filters", "head"):
            rt.constrain(self, f"{name}.weight", rt.Oblique())
        for name in ("conv", "tall"):
            rt.constrain(self, f"{name}.weight", rt.Stiefel())
        rt.constrain(self, "gates.weight", rt.Stiefel(), blocks=3)

    def forward(self, tokens):
        features = self.filters(self.conv(self.table(tokens)).tanh())[..., 0]
        features = self.tall(features).sin()
        gate = self.gates(features).sigmoid().mean(-1, keepdim=True)
        return (gate * self.head(features) - tokens[:, :1] / 7).square().mean()


class OnePoint(nn.Module):
    def __init__(self, case):
        super().__init__()
        self.x, self.case = rt.ManifoldParameter(case.point(), case.manifold), case

    def forward(self, tokens):
        return self.case.cost(self.x) * tokens.double().mean() / 10


class Writer:
    def __init__(self):
        self.scalars = {}

    def add_scalar(self, name, value, step):
        self.scalars[name.removeprefix("torchrtr/"), step] = value


def values_of(model):
    parameters = (parameter.detach() for parameter in model.parameters())
    return [p.full_tensor() if hasattr(p, "full_tensor") else p.clone() for p in parameters]


def train(model, optimizer, tokens, steps=3):
    for step in range(steps):
        optimizer.zero_grad()
        if step % 2:
            optimizer.step(lambda: model(tokens))
        else:
            model(tokens).backward()
            optimizer.step()
    return values_of(model)


def logged(model, make, tokens):
    optimizer, writer = make(model.named_parameters()), Writer()
    with rt.TensorBoardLogger(optimizer, writer, every=2):
        return train(model, optimizer, tokens), writer.scalars


def saved_and_resumed(build, make, tokens, folder, options=None):
    """The ends of an unbroken run, and of one that was resumed in a model without values."""
    model = build()
    train(model, optimizer := make(model.parameters()), tokens)
    stored = dict(zip("mo", get_state_dict(model, optimizer, options=options), strict=True))
    stored = copy.deepcopy(stored)  # torch's optimizers would share their counters.
    twin = build().to_empty(device="cpu")
    for parameter in twin.parameters():
        parameter.detach().fill_(torch.nan)
    resumed = make(twin.parameters())
    if options is None:
        dcp.save(stored, checkpoint_id=folder)
        dcp.load(
            stored := dict(zip("mo", get_state_dict(twin, resumed), strict=True)),
            checkpoint_id=folder,
        )
    set_state_dict(
        twin, resumed, model_state_dict=stored["m"], optim_state_dict=stored["o"], options=options
    )
    return train(twin, resumed, tokens), train(model, optimizer, tokens)


def failures(shard, rank, tokens):
    """Things that go wrong on one rank only."""
    found = {}
    for name, make in ALONG_GRADIENTS.items():
        model = shard(Network())
        optimizer, before = make(model.parameters()), values_of(model)
        for key, value in (("table", torch.nan), ("tall", torch.inf), ("table", 1e200)):
            optimizer.zero_grad()
            model(tokens).backward()
            getattr(model, key).weight.grad.to_local()[0, 0] += value if rank == 1 else 0
            optimizer.param_groups[0]["lr"] = 1e200
            found[name, key, str(value)] = error_of(optimizer.step), before, values_of(model)
    return found


def main(rank, size, folder):
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=90), world_size=size, rank=rank)
    names = ("replicate", "shard")
    mesh = dist.init_device_mesh("cpu", (size // 2, 2), mesh_dim_names=names)
    mesh, found = mesh if size > 2 else mesh["shard"], {}
    tokens = TOKENS.chunk(size)[rank]
    warnings.filterwarnings("error", message="Projected|.* knows nothing")

    def shard(model, **options):
        for child in list(model.children())[:2]:
            fully_shard(child, mesh=mesh, reshard_after_forward=not IS_FSDP_OLD)
        return fully_shard(model, mesh=mesh, **options)

    for name, make in MAKERS.items():
        found[name] = logged(shard(Network()), make, tokens)
    if size == 2:
        found |= on_two_ranks(shard, rank, tokens, folder)
    torch.save(found, folder / f"{rank}.pt")
    dist.barrier()
    os._exit(0)  # gloo can hang in its shutdown.


def on_two_ranks(shard, rank, tokens, folder):
    found, adam = {"failures": failures(shard, rank, tokens)}, MAKERS["Adam"]
    for name, make in ALONG_GRADIENTS.items():
        for case in REAL_CASES:
            found[name, str(case)] = logged(shard(OnePoint(case)), make, tokens)
        for dtype in (torch.float64, torch.bfloat16):
            found["resumed", name, str(dtype)] = saved_and_resumed(
                lambda dtype=dtype: shard(Network(dtype=dtype)),
                make,
                tokens,
                folder / f"{name}{dtype}",
            )
        found["resumed", name, "whole"] = saved_and_resumed(
            lambda: shard(Network()), make, tokens, None, StateDictOptions(full_state_dict=True)
        )
    for name, make in CLOSURE.items():
        make = partial(make, process_group=dist.group.WORLD)
        found["resumed", name] = resumed_closure_optimizer(make, tokens, folder / name)

    late = shard(Network(constrained=False))
    late.constrain()
    found["late"] = train(late, adam(late.parameters()), tokens)
    rt.unconstrain(late, "tall.weight")
    found["released"] = train(late, torch.optim.SGD([late.tall.weight], 1.0), tokens)

    if HAS_IGNORED_PARAMS:
        model = Network()
        shard(model, ignored_params={model.tall.weight})
        found["ignored"] = train(model, adam(model.parameters()), tokens)

    model = shard(Network())
    optimizer = adam(model.parameters())
    with rt.TensorBoardLogger(optimizer, Writer()) if rank == 0 else torch.enable_grad():
        found["logger on one rank"] = train(model, optimizer, tokens)
    found["closure"] = error_of(lambda: rt.RTR(model.parameters()).step(lambda: model(tokens)))
    found["foreign"] = error_of_warning(
        lambda: train(model, torch.optim.AdamW(model.parameters()), tokens)
    )

    model = nn.parallel.DistributedDataParallel(Network())
    zero = ZeroRedundancyOptimizer(model.parameters(), torch.optim.Adam, lr=0.05)
    found["zero"] = train(model, rt.riemannian(zero), tokens, 1)
    return found


def resumed_closure_optimizer(make, tokens, folder):
    model, twin = Network(), Network()
    optimizer, resumed = make(model.parameters()), make(twin.parameters())
    optimizer.minimize(lambda: model(tokens), max_iter=3)
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=folder)
    stored = dict(zip("mo", get_state_dict(twin, resumed), strict=True))
    dcp.load(stored, checkpoint_id=folder)
    set_state_dict(twin, resumed, model_state_dict=stored["m"], optim_state_dict=stored["o"])
    optimizer.minimize(lambda: model(tokens), max_iter=3)
    resumed.minimize(lambda: twin(tokens), max_iter=3)
    return values_of(twin), values_of(model)


def error_of_warning(action):
    try:
        action()
    except UserWarning as warning:
        return str(warning)
    return "no warning"


if __name__ == "__main__":
    from torch.distributed.optim import ZeroRedundancyOptimizer

    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
