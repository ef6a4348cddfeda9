"""Find the two communities of a stochastic block model.

With edge probabilities a·log(n)/n inside and b·log(n)/n across, exact recovery needs √a − √b > √2.
"""

import math

import torch

from torchrtr import sdp

torch.manual_seed(0)
n, a, b = 600, 12, 2
community = torch.arange(n) % 2 * -2 + 1
probability = torch.where(community.outer(community) > 0, a, b) * math.log(n) / n
edges = (torch.rand(n, n) < probability).triu(1).to_sparse()

found = sdp.detect_communities(edges)
print(f"misplaced vertices: {(found.assignment != community).sum()}")
