"""Embed a tree in hyperbolic space, which has room for it, and in flat space."""

import torch
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from torchrtr import ManifoldParameter, PoincareBall, RiemannianLBFGS

n = 85
children = torch.arange(1, n)
parents = (children - 1) // 4
edges = torch.zeros(n, n).index_put_((children, parents), torch.tensor(3.0))
i, j = torch.triu_indices(n, n, 1)
target = torch.from_numpy(shortest_path(edges.numpy(), directed=False))[i, j]


def embed(label, points, distance):
    def errors(scale=1):
        return distance(points[i], points[j]) / (scale * target) - 1

    # The tree grows from a small copy, whose branches can still pass one another.
    for scale in (0.1, 0.25, 0.5, 0.75, 1):
        optimizer = RiemannianLBFGS([points], eps_g=1e-5)
        optimizer.minimize(lambda scale=scale: errors(scale).square().mean(), max_iter=150)
    print(f"mean distortion, {label}: {errors().abs().mean():.3f}")
    # The tree is recovered if its edges are the shortest ones between the embedded points.
    distances = distance(points[:, None], points).detach().numpy()
    found = minimum_spanning_tree(distances).toarray()
    print(f"edges recovered, {label}: {((found + found.T)[children, parents] > 0).mean():.2f}")


torch.manual_seed(0)
start, ball = torch.randn(n, 3, dtype=torch.float64) / 10, PoincareBall()
embed("hyperbolic", ManifoldParameter(start, ball), ball.dist)
embed("flat", torch.nn.Parameter(start), lambda x, y: (x - y).norm(dim=-1))
