"""Classify short recordings by their covariances, with an SPD network and with two baselines.

As in EEG, each channel mixes all sources, their powers differ widely, and each class strengthens
one of the weak sources.
"""

import argparse

import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler
from torch import nn

from torchrtr import RiemannianAdam
from torchrtr.nn import BiMap, LogEig, ReEig, SPDBatchNorm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=30)
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.manual_seed(arguments.seed)

count, channels, samples, classes = 1200, 16, 64, 4
labels = torch.randint(classes, (count,))
log_amplitudes = 0.3 * torch.randn(count, channels) + torch.randn(count, 1)
log_amplitudes += torch.linspace(-2, 1, channels) + 0.9 * nn.functional.one_hot(labels, channels)
sources = log_amplitudes.exp()[..., None] * torch.randn(count, channels, samples)
signals = torch.randn(channels, channels) @ sources + 0.1 * torch.randn_like(sources)
covariances = signals @ signals.mT / samples
seen, held_out = torch.arange(count).chunk(2)

model = nn.Sequential(
    SPDBatchNorm(channels),
    BiMap(channels, 8),
    ReEig(),
    LogEig(),
    nn.Flatten(),
    nn.Linear(8 * 8, classes),
)
optimizer = RiemannianAdam(model.parameters(), lr=0.03)
for _ in range(arguments.epochs):
    for batch in seen[torch.randperm(len(seen))].split(100):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(covariances[batch]), labels[batch]).backward()
        optimizer.step()
guesses = model.eval()(covariances[held_out]).argmax(1)
print(f"accuracy, SPD network: {(guesses == labels[held_out]).float().mean():.3f}")

# The baselines are logistic regressions, with a penalty that is chosen by cross-validation.
powers = covariances.diagonal(dim1=1, dim2=2)
entries = covariances.flatten(1) / powers.sum(1, keepdim=True)
for name, features in (("log powers", powers.log()), ("covariance entries", entries)):
    features = StandardScaler().fit(features[seen]).transform(features)
    baseline = GridSearchCV(LogisticRegression(max_iter=1000), {"C": [0.01, 0.1, 1, 10]}, cv=3)
    baseline.fit(features[seen], labels[seen])
    print(f"accuracy, {name}: {baseline.score(features[held_out], labels[held_out]):.3f}")
