"""The loss that each optimizer reaches on mini-batches, in equal numbers of backward passes."""

import statistics

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchrtr as rt

from .report import Ratio, Table

PASSES, BATCH, WIDTH, SEEDS = 1500, 64, 48, 3
# The loss wanders from batch to batch, so a run's figure is a median over its last passes.
LAST_SHARE = 0.15
# The activation, the weight decay, and whether the first layer is orthonormal.
CASES = {
    "tanh": (nn.Tanh, 0, False),
    "tanh, decay": (nn.Tanh, 1e-3, False),
    "ReLU": (nn.ReLU, 0, False),
    "ReLU, decay": (nn.ReLU, 1e-3, False),
    "tanh, orthonormal": (nn.Tanh, 0, True),
}
OURS = {"RTR": rt.RTR, "ARC": rt.ARC}
ADAM = {"Adam": lambda parameters: torch.optim.Adam(parameters, 1e-2)}


def lbfgs(max_iter):
    return lambda parameters: torch.optim.LBFGS(
        parameters, max_iter=max_iter, history_size=10, line_search_fn="strong_wolfe"
    )


def final_loss(make, data, case, seed):
    (inputs, labels), (activation, decay, is_constrained) = data, case
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(64, WIDTH), activation(), nn.Linear(WIDTH, 10))
    if is_constrained and make in OURS.values():
        rt.constrain(net[0], "weight", rt.Stiefel())
    elif is_constrained:
        nn.utils.parametrizations.orthogonal(net[0])
    optimizer, passes, losses = make(net.parameters()), [], []

    def loss(rows):
        logits = net(inputs[rows])
        if logits.requires_grad:  # A Hessian product passes here too.
            logits.register_hook(lambda _: passes.append(1))
        penalty = decay / 2 * sum(p.square().sum() for p in net.parameters()) if decay else 0
        return nn.functional.cross_entropy(logits, labels[rows]) + penalty

    while len(passes) < PASSES:

        def closure(rows=torch.randint(len(inputs), (BATCH,))):  # noqa: B008
            optimizer.zero_grad()
            (value := loss(rows)).backward()
            return value

        optimizer.step(closure)
        if len(passes) > (1 - LAST_SHARE) * PASSES:
            with torch.no_grad():
                losses.append(loss(slice(None)).nan_to_num(torch.inf).item())
    return statistics.median(losses)


def run(arguments):
    inputs, labels = map(torch.tensor, load_digits(return_X_y=True))
    data, seeds = ((inputs / 16).float(), labels), range(arguments.seed, arguments.seed + SEEDS)
    columns = ["case", *OURS, "L-BFGS", *ADAM, *(f"L-BFGS over {name}" for name in OURS)]
    table = Table("The loss after training on mini-batches", columns)

    def median(make, case):
        return statistics.median(final_loss(make, data, case, seed) for seed in seeds)

    for name, case in CASES.items():
        ours = [median(make, case) for make in OURS.values()]
        peer = min(median(lbfgs(max_iter), case) for max_iter in (2, 5, 20))
        losses = (f"{loss:.3g}" for loss in (*ours, peer, median(ADAM["Adam"], case)))
        table.add(name, *losses, *(Ratio(peer / loss) for loss in ours))
    return [table]
