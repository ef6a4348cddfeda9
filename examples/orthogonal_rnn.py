"""The copying task: repeat ten symbols after a long delay.

An orthogonal recurrence neither loses nor amplifies what it holds, so it learns the task steadily.
Without the constraint, PyTorch's default start learns nothing. An orthogonal start does learn, but
its loss jumps about as the matrix drifts, unless its steps are small enough to leave it in place.
"""

import argparse
import math

import torch
from matplotlib.figure import Figure
from torch import nn

from torchrtr import RiemannianAdam, SpecialOrthogonal, constrain

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--delay", type=int, default=200)
parser.add_argument("--steps", type=int, default=500)
parser.add_argument("--plot", default="orthogonal_rnn.png")
arguments = parser.parse_args()

torch.set_flush_denormal(True)  # Vanishing states would slow the CPU down.
SYMBOLS, LENGTH, HIDDEN = 8, 10, 96
BLANK, GO = SYMBOLS, SYMBOLS + 1


def batch(size=32):
    symbols = torch.randint(SYMBOLS, (LENGTH, size))
    inputs = torch.cat([symbols, torch.full((arguments.delay + LENGTH, size), BLANK)])
    inputs[-LENGTH - 1] = GO
    return inputs, symbols


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(SYMBOLS + 2, HIDDEN, padding_idx=BLANK)
        self.recur = nn.Linear(HIDDEN, HIDDEN, bias=False)
        self.threshold = nn.Parameter(torch.zeros(HIDDEN))
        self.read = nn.Linear(HIDDEN, SYMBOLS)
        self.embed.weight.data /= 3

    def forward(self, inputs):
        state, states = torch.zeros(inputs.shape[1], HIDDEN), []
        for embedded in self.embed(inputs):
            state = self.recur(state) + embedded
            state = state.sign() * (state.abs() + self.threshold).relu()  # modReLU
            states.append(state)
        return self.read(torch.stack(states[-LENGTH:]))


def train(constrained, orthogonal_start):
    torch.manual_seed(0)
    model = Network()
    if orthogonal_start:
        model.recur.weight.data = SpecialOrthogonal().random(HIDDEN, HIDDEN)
    if constrained:
        constrain(model.recur, "weight", SpecialOrthogonal())
    # Equal steps: under the constraint lr is that of the whole matrix, without it of each entry.
    groups = [
        {"params": [model.recur.weight], "lr": 1e-4 * (HIDDEN if constrained else 1)},
        {"params": [model.threshold], "lr": 1e-5},
        {"params": [*model.embed.parameters(), *model.read.parameters()]},
    ]
    optimizer, losses = RiemannianAdam(groups, lr=1e-2), []
    for _ in range(arguments.steps):
        inputs, symbols = batch()
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs).flatten(0, 1), symbols.flatten())
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        losses.append(loss.item())
    inputs, symbols = batch(500)
    return losses, (model(inputs).argmax(-1) == symbols).float().mean()


figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
for label, constrained, orthogonal_start in [
    ("unconstrained", False, False),
    ("unconstrained from an orthogonal start", False, True),
    ("orthogonal", True, True),
]:
    losses, accuracy = train(constrained, orthogonal_start)
    print(f"symbols recalled, {label}: {accuracy:.4f}")
    axes.semilogy(losses, label=label, linewidth=1)
axes.axhline(math.log(SYMBOLS), color="gray", linestyle=":", label="guessing")
axes.set(xlabel="step", ylabel="cross entropy", title=f"Copying after {arguments.delay} steps")
axes.legend()
figure.savefig(arguments.plot)
torch.set_flush_denormal(False)
