"""A digit classifier whose features are a Karcher mean of covariances, trained through the mean.

A convolution gives features for each pixel, and each quarter of an image their covariance. The
baseline is the same model with the convolution left as it was drawn, since no gradient passes the
mean. The data is the UCI optical digits set (Alpaydin and Kaynak), as scikit-learn ships it.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

from torchrtr import SymmetricPositiveDefinite, minimize_batch

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--epochs", type=int, default=6)
arguments = parser.parse_args()
spd, CHANNELS = SymmetricPositiveDefinite(), 5


def spread(mean, matrices):
    return spd.squared_dist(mean, matrices).mean()


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Conv2d(1, CHANNELS, kernel_size=5, padding=2)
        self.head = nn.Sequential(
            nn.Flatten(), nn.BatchNorm1d(CHANNELS**2), nn.Linear(CHANNELS**2, 10)
        )

    def forward(self, images):
        quarters = self.features(images).tanh().unfold(2, 4, 4).unfold(3, 4, 4)
        pixels = quarters.flatten(4).flatten(2, 3).transpose(1, 2)  # image, quarter, channel, pixel
        identity = torch.eye(CHANNELS)
        covariances = pixels @ pixels.mT / 16 + 0.01 * identity
        mean = minimize_batch(spread, covariances.mean(1), spd, args=(covariances,)).point
        return self.head(spd.log(identity, mean))


digits = load_digits()
images, labels = torch.tensor(digits.images).float()[:, None] / 16, torch.tensor(digits.target)
train, test = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)).split(1400)

for name, through_the_mean in {"fixed features": False, "trained through the mean": True}.items():
    torch.manual_seed(0)
    model = Classifier()
    model.features.requires_grad_(through_the_mean)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(arguments.epochs):
        for batch in train[torch.randperm(len(train))].split(100):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimizer.step()
    with torch.no_grad():
        right = model.eval()(images[test]).argmax(1) == labels[test]
    print(f"held-out accuracy, {name}: {right.float().mean():.3f}")
