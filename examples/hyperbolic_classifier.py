"""A hyperbolic network that classifies digits, and learns its own curvature.

The layers are those of Ganea, Bécigneul and Hofmann (2018). Their points are kept in the unit ball,
and divided by √c where they are used. The data is the UCI optical digits set (Alpaydin and Kaynak),
as scikit-learn ships it.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchrtr import ManifoldParameter, PoincareBall, Positive, RiemannianAdam

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--steps", type=int, default=400)
arguments = parser.parse_args()


class Classifier(nn.Module):
    def __init__(self, features, width, classes):
        super().__init__()
        self.c = ManifoldParameter(torch.ones(()), Positive())
        self.weight = nn.Parameter(torch.randn(width, features) / features**0.5)
        self.bias = ManifoldParameter(torch.zeros(width), PoincareBall())
        # Each class has a plane: a point on it, and a normal.
        self.points = ManifoldParameter(torch.zeros(classes, width), PoincareBall())
        self.normals = nn.Parameter(torch.randn(classes, width))

    def forward(self, inputs):
        ball, root = PoincareBall(self.c), self.c.sqrt()
        hidden = ball.mobius_matvec(self.weight, ball.exp0(inputs))
        hidden = ball.mobius_add(hidden, self.bias / root)
        distances = ball.dist_to_plane(
            hidden[:, None], self.points / root, self.normals, signed=True
        )
        return self.normals.norm(dim=1) * distances


torch.manual_seed(0)
digits = load_digits()
inputs, labels = torch.tensor(digits.data).float() / 64, torch.tensor(digits.target)
inputs, is_held_out = inputs - inputs.mean(0), torch.arange(len(labels)) % 4 == 0

model = Classifier(64, 8, 10)
optimizer = RiemannianAdam(model.parameters(), lr=0.01)
for _ in range(arguments.steps):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(inputs[~is_held_out]), labels[~is_held_out]).backward()
    optimizer.step()

accuracy = (model(inputs).argmax(1) == labels)[is_held_out].float().mean()
print(f"held-out accuracy: {accuracy:.3f}")
print(f"learned c: {model.c.item():.3f}")
