"""A classifier with an orthonormal layer, trained in an ordinary mini-batch loop.

The data is the UCI optical digits set (Alpaydin and Kaynak), as scikit-learn ships it.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchrtr import RiemannianSGD, Stiefel, TensorBoardLogger, constrain

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--epochs", type=int, default=30)
parser.add_argument("--logdir", default="runs/digits")
arguments = parser.parse_args()

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
held_out, training = torch.randperm(len(images)).tensor_split([360])

model = nn.Sequential(nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 10))
constrain(model[0], "weight", Stiefel())
optimizer = RiemannianSGD(model.parameters(), lr=0.05, momentum=0.9)


def loss_on(batch):
    return nn.functional.cross_entropy(model(images[batch]), labels[batch])


with TensorBoardLogger(
    optimizer, arguments.logdir, every=10, lambda_min_every=200, closure=lambda: loss_on(training)
):
    for _ in range(arguments.epochs):
        for batch in training[torch.randperm(len(training))].split(64):
            optimizer.zero_grad()
            loss_on(batch).backward()
            optimizer.step()

accuracy = (model(images[held_out]).argmax(1) == labels[held_out]).float().mean()
weight = model[0].weight
print(f"held-out accuracy: {accuracy:.4f}")
print(f"orthonormality error: {(weight @ weight.T - torch.eye(48)).abs().max():.1e}")
