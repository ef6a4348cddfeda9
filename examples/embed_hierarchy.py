"""Embed a hierarchy in the Poincaré ball (Nickel and Kiela, 2017), and draw it.

The CSV file has a header, and then a row for each item and each of its ancestors, in that order.
Further columns are ignored. Without a file, the hierarchy is a tree of 121 nodes.
"""

import argparse
import csv
from pathlib import Path

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import nn

from torchrtr import PoincareBall, RiemannianAdam, constrain

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pairs", nargs="?", type=Path)
parser.add_argument("--dim", type=int, default=5)
parser.add_argument("--epochs", type=int, default=300)
parser.add_argument("--lr", type=float, default=0.03)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--plot", type=Path, default=Path("runs/hierarchy.png"))
arguments = parser.parse_args()
if arguments.dim < 2:
    parser.error("the picture needs a --dim of at least 2")
torch.manual_seed(arguments.seed)

if arguments.pairs:
    with arguments.pairs.open(newline="", encoding="utf-8") as file:
        rows = [row[:2] for row in csv.reader(file) if row][1:]
    if not rows or any(len(row) < 2 for row in rows):
        parser.error("the file needs a header, and then rows of the form item,ancestor")
else:
    nodes = ["r"]
    for node in nodes:
        nodes += [node + branch for branch in "abc" if len(node) < 5]
    rows = [(node, node[:length]) for node in nodes for length in range(1, len(node))]
names = sorted({name for row in rows for name in row})
numbers = {name: number for number, name in enumerate(names)}
pairs = torch.tensor([[numbers[name] for name in row] for row in rows]).unique(dim=0)
n = len(names)
is_ancestor = torch.zeros(n, n, dtype=torch.bool).index_put_(tuple(pairs.T), torch.tensor(True))
is_ancestor.fill_diagonal_(False)
is_unrelated = (~is_ancestor).fill_diagonal_(False)
# Items with many relations are the easiest to take for an ancestor, so they are drawn more often.
chances = (is_ancestor.sum(0) + is_ancestor.sum(1)) ** 0.75

ball, table = PoincareBall(), nn.Embedding(n, arguments.dim, dtype=torch.float64)
nn.init.uniform_(table.weight, -1e-3, 1e-3)
points = constrain(table, "weight", ball).detach()
optimizer = RiemannianAdam(table.parameters())
batch_size = min(256, 1 + len(pairs) // 16)  # A small hierarchy needs many steps too.
for epoch in range(arguments.epochs):
    # Short steps at first let the branches find their directions while they can still pass.
    progress = (epoch + 0.5) / arguments.epochs
    optimizer.param_groups[0]["lr"] = arguments.lr * min(10 * progress, 1, 3 * (1 - progress))
    for batch in pairs[torch.randperm(len(pairs))].split(batch_size):
        others = torch.multinomial(chances, 20 * len(batch), replacement=True).view(-1, 20)
        embedded = table(torch.cat([batch, others], 1))
        distances = ball.dist(embedded[:, :1], embedded[:, 1:])
        # The ancestor should be nearer than those of the others that are no ancestors.
        is_left_out = nn.functional.pad(~is_unrelated[batch[:, :1], others], (1, 0))
        # A sharper softmax is content farther from the rim, near which points can hardly turn.
        scores = (-1.5 * distances).masked_fill(is_left_out, -torch.inf)
        loss = -scores.log_softmax(1)[:, 0].mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

# For each item, rank all others by distance, and average the precision at each of its ancestors.
distances = ball.cdist(points, points).fill_diagonal_(torch.inf)
hits = is_ancestor.gather(1, distances.argsort(1))[is_ancestor.any(1)]
precisions = hits.cumsum(1) / torch.arange(1, n + 1)
print(f"mean average precision: {((precisions * hits).sum(1) / hits.sum(1)).mean():.3f}")

# The picture is the ball's shadow on the plane in which the points spread most.
flat = points @ torch.linalg.svd(points, full_matrices=False).Vh[:2].T
depths, descendants = is_ancestor.sum(1), is_ancestor.sum(0)
parents = (is_ancestor * (depths + 1)).argmax(1)
figure = Figure(figsize=(7, 7), layout="constrained")
axes = figure.subplots()
axes.add_patch(Circle((0, 0), 1, fill=False))
edges = torch.stack([flat, flat[parents]], 1)[depths > 0]
axes.add_collection(LineCollection(edges.numpy(), linewidths=0.4, colors="gray"))
axes.scatter(*flat.T, s=8, c=depths, zorder=2)
for number in descendants.argsort(descending=True)[:10]:
    axes.annotate(names[number], flat[number].tolist(), fontsize=9)
axes.set(xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), aspect="equal")
axes.set_axis_off()
arguments.plot.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.plot)
print(f"The picture is in {arguments.plot}.")
