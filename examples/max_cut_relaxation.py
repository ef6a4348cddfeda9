"""The Max-Cut relaxation as a closure: maximize tr(YᵀLY)/4 over matrices Y with unit rows.

python examples/max_cut_relaxation.py G1.txt
"""

import argparse
import math

import numpy as np
import torch

from torchrtr import RTR, ManifoldParameter, Oblique, QuadraticForm, TensorBoardLogger

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("graph", help="a Gset file: a line 'n m', then 'i j w' for each edge")
parser.add_argument("--logdir", default="runs/max_cut_relaxation")
arguments = parser.parse_args()

with open(arguments.graph) as file:
    n = int(file.readline().split()[0])
    edges = torch.from_numpy(np.loadtxt(file, ndmin=2))
ends, weights = edges[:, :2].T.long() - 1, edges[:, 2]

# An edge adds w (1 − yᵢ·yⱼ)/2 to the relaxed cut.
agreement = QuadraticForm(torch.sparse_coo_tensor(ends, weights, (n, n), check_invariants=True))
total_weight = weights.sum()

# From this rank on, second-order critical points are global optima for almost every graph.
rank = math.ceil(math.sqrt(2 * n))
torch.manual_seed(0)
y = ManifoldParameter(torch.randn(n, rank, dtype=torch.float64), Oblique())

optimizer = RTR([y], eps_g=1e-7, eps_h=1e-6)
with TensorBoardLogger(optimizer, arguments.logdir):
    result = optimizer.minimize(lambda: (agreement(y) - total_weight) / 2)
print(result)
print(f"relaxation: {-result.loss:.5f}")
