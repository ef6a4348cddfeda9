"""PCA of handwritten digits, started exactly at a saddle, where gradient methods cannot move.

The data is the UCI optical digits set (Alpaydin and Kaynak), as scikit-learn ships it.
"""

import argparse

import torch
from sklearn.datasets import load_digits

from torchrtr import RTR, Grassmann, ManifoldParameter, TensorBoardLogger, lambda_min

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--components", type=int, default=10, choices=range(1, 33), metavar="1..32")
parser.add_argument("--logdir", default="runs/pca")
arguments = parser.parse_args()
k = arguments.components

covariance = torch.from_numpy(load_digits().data).T.cov()
variances, directions = (part.flip(-1) for part in torch.linalg.eigh(covariance))

# Any k eigenvectors span a critical point. These are the wrong ones.
x = ManifoldParameter(directions[:, k : 2 * k], Grassmann())


def lost_variance():
    return covariance.trace() - (x * (covariance @ x)).sum()


print(f"λmin at the start: {lambda_min(x, lost_variance).value:.4f}")
optimizer = RTR([x], eps_g=1e-8, eps_h=1e-6)
with TensorBoardLogger(optimizer, arguments.logdir, lambda_min_every=1):
    result = optimizer.minimize(lost_variance)
print(result)
print(f"lost variance by eigh: {variances[k:].sum():.9f}")
print(f"distance to eigh's subspace: {Grassmann().dist(x, directions[:, :k]):.1e}")
