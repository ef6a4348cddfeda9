"""Whole training steps: a Poincaré embedding of WordNet, and a transformer's constrained layers."""

import copy
import csv

import geoopt
import torch
from torch import nn

import torchrtr as rt

from .report import Table
from .timing import DEFAULT, best_threads, in_turns, require_agreement

NEGATIVES, WIDTH, STEPS = 10, 384, 3


def embedding_epoch(batches, start, with_geoopt, method):
    """Nickel and Kiela's loss. Each row of a batch is a word, its hypernym, and other words."""
    if with_geoopt:
        ball = geoopt.PoincareBall()
        table = geoopt.ManifoldParameter(start.clone(), manifold=ball)
        optimizer = getattr(geoopt.optim, f"SparseRiemannian{method}")([table], lr=0.03)
    else:
        table = rt.ManifoldParameter(start, ball := rt.PoincareBall())
        optimizer = getattr(rt, f"Riemannian{method}")([table], lr=0.03)

    def epoch():
        total = 0.0
        for batch in batches:
            optimizer.zero_grad()
            points = nn.functional.embedding(batch, table, sparse=True)
            loss = -(-ball.dist(points[:, :1], points[:, 1:])).log_softmax(1)[:, 0].mean()
            loss.backward()
            optimizer.step()
            total += loss.item()
        return total / len(batches)

    return epoch


def wordnet(arguments):
    with (arguments.data / "wordnet" / "mammal_closure.csv").open() as file:
        numbers, rows = {}, list(csv.reader(file))[1:]
    pairs = torch.tensor([[numbers.setdefault(w, len(numbers)) for w in row[:2]] for row in rows])
    table = Table("An epoch on WordNet's mammals", ["case", "torchrtr", "over Geoopt"])
    for width, size, method in (5, 32, "SGD"), (10, 128, "Adam"), (50, 512, "SGD"):
        torch.manual_seed(arguments.seed)
        others = torch.randint(len(numbers), (len(pairs), NEGATIVES))
        batches = torch.cat([pairs, others], 1)[torch.randperm(len(pairs))].split(size)
        start = torch.randn(len(numbers), width) / 100
        ours, theirs = (embedding_epoch(batches, start, flag, method) for flag in (False, True))
        require_agreement("WordNet", ours(), theirs(), 0.05)
        race = {0: (ours, DEFAULT), 1: (theirs, best_threads(theirs, uses_numpy=False))}
        us, peer = in_turns(race, arguments.rounds).values()
        table.add(f"{width} dimensions, batches of {size}, {method}", us, peer.over(us))
    return table


def training_steps(model, optimizer, tokens):
    def steps():
        for _ in range(STEPS):
            optimizer.zero_grad()
            model(tokens).sin().mean().backward()
            optimizer.step()

    steps()
    return steps, DEFAULT


def transformer(arguments):
    """Six layers of MiniLM's shape, on 16 sentences of 32 tokens."""
    torch.manual_seed(arguments.seed)
    layers = (nn.TransformerEncoderLayer(WIDTH, 12, 4 * WIDTH, batch_first=True) for _ in range(6))
    plain, tokens = nn.Sequential(*layers), torch.randn(16, 32, WIDTH)
    constrained = copy.deepcopy(plain)
    for layer in constrained:
        rt.constrain(layer.self_attn, "in_proj_weight", rt.Stiefel(), blocks=3)
        for linear in layer.self_attn.out_proj, layer.linear1, layer.linear2:
            rt.constrain(linear, "weight", rt.Stiefel())
    twin = copy.deepcopy(constrained)
    contenders = {
        "AdamW, without constraints": (plain, torch.optim.AdamW(plain.parameters(), 2e-5)),
        "RiemannianAdam": (constrained, rt.RiemannianAdam(constrained.parameters(), 2e-5)),
        "riemannian(AdamW)": (twin, rt.riemannian(torch.optim.AdamW(twin.parameters(), 2e-5))),
    }
    race = {name: training_steps(*pair, tokens) for name, pair in contenders.items()}
    times = in_turns(race, arguments.rounds)
    table = Table(
        "A transformer with 36 orthonormal matrices", ["optimizer", "a step", "times AdamW's"]
    )
    for name, each in times.items():
        table.add(name, each.per(STEPS), each.over(next(iter(times.values())), is_cost=True))
    return table


def run(arguments):
    return [*([wordnet(arguments)] if arguments.data else []), transformer(arguments)]
