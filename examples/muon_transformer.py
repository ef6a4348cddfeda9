"""Muon against Adam on a small transformer whose hidden matrices stay orthonormal.

It reads a digit as eight rows of pixels. The data is the UCI optical digits set (Alpaydin and
Kaynak), as scikit-learn ships it. `torch.optim.Muon` needs torch 2.9 or later.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchrtr import Stiefel, constrain, riemannian

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--lr", type=float, default=0.01)
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

WIDTH = 32
digits = load_digits()
images, labels = torch.tensor(digits.images).float() / 16, torch.tensor(digits.target)
is_held_out = torch.arange(len(labels)) % 4 == 0
training_rows = (~is_held_out).nonzero()[:, 0]


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.read = nn.Linear(8, WIDTH), nn.Linear(WIDTH, 10)
        self.positions = nn.Parameter(torch.randn(8, WIDTH) / 4)
        self.blocks = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, 0, batch_first=True)
                for _ in range(2)
            )
        )

    def forward(self, rows):
        return self.read(self.blocks(self.embed(rows) + self.positions).mean(1))


def train(name, make):
    torch.manual_seed(arguments.seed)
    model = Transformer()
    names = [key for key, weight in model.blocks.named_parameters() if weight.ndim == 2]
    hidden = [constrain(model.blocks, key, Stiefel()) for key in names]
    others = [p for p in model.parameters() if not any(p is weight for weight in hidden)]
    optimizers = [riemannian(make(hidden)), torch.optim.Adam(others, arguments.lr)]
    schedules = [torch.optim.lr_scheduler.LinearLR(o, 1, 0, arguments.steps) for o in optimizers]
    for _ in range(arguments.steps):
        batch = training_rows[torch.randint(len(training_rows), (64,))]
        model.zero_grad()
        nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        for each in (*optimizers, *schedules):
            each.step()
    with torch.no_grad():
        logits = model(images)
    loss = nn.functional.cross_entropy(logits[training_rows], labels[training_rows])
    accuracy = (logits.argmax(1) == labels)[is_held_out].float().mean()
    error = max(Stiefel().constraint_error(weight) for weight in hidden)
    print(f"{name}, training loss: {loss:.4f}")
    print(f"{name}, held-out accuracy: {accuracy:.3f}")
    print(f"{name}, error in the constraint: {error:.1e}")


train("Adam", lambda weights: torch.optim.Adam(weights, arguments.lr))
# This scaling gives Muon's updates the size of Adam's, so that one learning rate serves both.
train(
    "Muon", lambda weights: torch.optim.Muon(weights, arguments.lr, adjust_lr_fn="match_rms_adamw")
)
