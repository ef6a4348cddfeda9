"""Complete a large matrix of rank 5 from a few of its entries, without ever forming it."""

import argparse

import torch

from torchrtr import FactoredFixedRank, ManifoldParameter, RiemannianLBFGS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=20_000)
parser.add_argument("--per-row", type=int, default=50, help="entries seen in each row, on average")
arguments = parser.parse_args()
n, rank = arguments.size, 5

torch.manual_seed(0)
truth = torch.randn(2, n, rank)
seen, held_out = torch.randint(n, (2, arguments.per_row * n)), torch.randint(n, (2, n))


def entries(left, right, places):
    # Column by column, so that no temporary is larger than the observations.
    columns = zip(left.T.contiguous(), right.T.contiguous(), strict=True)
    return sum(a.index_select(0, places[0]) * b.index_select(0, places[1]) for a, b in columns)


values = entries(*truth, seen)

# A small start: from a large random one, a few rows can run off and take long to come back.
manifold = FactoredFixedRank(rows=n)
x = ManifoldParameter(0.01 * torch.randn(2 * n, rank), manifold)

print(
    RiemannianLBFGS([x]).minimize(
        lambda: (entries(*manifold.factors(x), seen) - values).square().mean()
    )
)
error = entries(*manifold.factors(x), held_out) - entries(*truth, held_out)
print(f"error on held-out entries: {error.square().mean().sqrt():.1e}")
